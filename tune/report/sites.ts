import { scaleOrdinal } from 'd3-scale';
import type { Option, SiteResult, TuneResult } from '../search/result.js';
import { type Content, html, type Markup, table } from './html.js';
import { mapsFigure } from './maps.js';
import { type Colours, operatorKey, optionsPlot } from './plot.js';
import { costIn, figure, gain, gainName, settingsOf } from './wording.js';

type Unit = TuneResult['costUnit'];

const hues = ['#7b8494', '#2b7bd6', '#e8830c', '#12a17a', '#d6457f', '#8f62db', '#b3a100', '#20b4d1', '#a3603a'];

/** Golden-angle steps keep any number of further operators apart. */
const hueOf = (index: number): string => hues[index] ?? `hsl(${Math.round(index * 137.5) % 360} 55% 60%)`;

export function sitesSection({ sites, costUnit }: TuneResult): Markup {
  if (!sites.length)
    return html`<h2>Sites</h2>
      <p>The model has no attention site that could be tuned.</p>`;
  const operators = [...new Set(sites.flatMap(({ options }) => options.map(({ op }) => op)))];
  const colours = scaleOrdinal(operators, [...operators.keys()].map(hueOf));
  const rows = sites.map((result) => {
    const [{ index }, option] = [result.site, choiceOf(result)];
    const cells = option ? optionCells(option, result, costUnit, colours) : [unscreened(result), '', '', ''];
    return [html`<a href="#site-${index}">${index}</a>`, ...cells];
  });
  return html`<h2>Sites</h2>
    <p class="quiet">A site is one attention in the model. Its error is ‖output − exact‖ / ‖exact‖.</p>
    <div class="card">${table(['Site', 'Choice', ...figureHeads(costUnit)], rows)}</div>
    ${sites.map((site) => siteCard(site, costUnit, colours))}`;
}

function unscreened({ chosen, unscreened: standing }: SiteResult): string {
  if (chosen === undefined) return 'Left as it was';
  return standing ? `${standing.op} ${settingsOf(standing)}, unscreened` : 'FlashAttn, unscreened';
}

const choiceOf = ({ options, chosen }: SiteResult): Option | undefined => options[chosen ?? -1];
const figureHeads = (unit: Unit): string[] => [unit === 'ms' ? 'Time' : 'Multiply-adds', gainName(unit), 'Error'];

const optionCells = (option: Option, { options }: SiteResult, unit: Unit, colours?: Colours): Content[] => [
  html`${colours ? operatorKey(option.op, colours) : option.op} <small>${settingsOf(option)}</small>`,
  costIn(unit, option.cost),
  `${figure(gain(options[0].cost, option.cost))}×`,
  figure(option.error),
];

function siteCard(result: SiteResult, unit: Unit, colours: Colours): Markup {
  const [{ site, options, sensitivity, maps }, choice] = [result, choiceOf(result)];
  const facts = [
    `heads ${site.heads}`,
    site.keyHeads !== site.heads && `key heads ${site.keyHeads}`,
    `channels ${site.channels}`,
    site.causal && 'causal',
    sensitivity !== undefined && `each unit of error here adds ${figure(sensitivity)} to the outputs' relative error`,
  ];
  const rows = options
    .toSorted((a, b) => b.cost - a.cost)
    .map((option) => [option === choice && html`<b>✓</b>`, ...optionCells(option, result, unit)]);
  const screening = html`<div class="figures">${optionsPlot(result, unit, colours)}${maps && mapsFigure(maps)}</div>
    <details>
      <summary>All options (${options.length})</summary>
      ${table(['Used', 'Option', ...figureHeads(unit)], rows)}
    </details>`;
  return html`<section class="card" id="site-${site.index}">
    <h3>Site ${site.index}: ${choice?.op ?? unscreened(result)} <small>${choice && settingsOf(choice)}</small></h3>
    <p class="quiet">
      <code>${[...site.within, site.node].join(' › ')}</code><br />${facts.filter(Boolean).join(' · ')}
    </p>
    ${options.length ? screening : html`<p>No options were measured here.</p>`}
  </section>`;
}
