import type { TuneResult } from '../search/result.js';
import { html } from './html.js';
import { sitesSection } from './sites.js';
import { style } from './style.js';
import { notesSection, summaryCards, verdict } from './summary.js';
import { duration } from './wording.js';

/** A second guard behind escaping: the browser runs no script and fetches nothing. */
const policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

/** One self-contained HTML page. */
export function renderReport(result: TuneResult): string {
  const { model, target, samples, seconds } = result;
  return html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta http-equiv="Content-Security-Policy" content="${policy}" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <link rel="icon" href="data:," />
        <title>${model} · attnpack tune</title>
        ${style}
      </head>
      <body>
        <header>
          <p class="quiet">attnpack tune · <code>${model}</code></p>
          <h1>${verdict(result)}</h1>
          <p class="quiet">
            Target: ${target} · Samples: ${samples.search} searched, ${samples.heldOut} held out · Tuning took
            ${duration(1000 * seconds)}
          </p>
        </header>
        <main>${notesSection(result)}${summaryCards(result)}${sitesSection(result)}</main>
      </body>
    </html>`.text;
}
