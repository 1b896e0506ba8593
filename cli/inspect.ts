import type { TensorTraits } from '../ops/core/definition.js';
import { inspect, type SiteReport, type Skipped } from '../rewriter/index.js';
import { concerning } from '../runtime/node/files.js';
import { loadModel } from '../runtime/node/model-files.js';
import { counted, indented, paragraph, ranges, type Report, runsOf, table } from './output.js';

export async function inspectCommand(path: string): Promise<Report> {
  const model = await loadModel(path);
  const inspection = await concerning(path, () => inspect(model));
  const { sites, skipped } = inspection;
  const none = skipped.length ? 'no site can be rewritten' : 'no attention found';
  const heading = `${path}: ${sites.length ? counted(sites.length, 'attention site') : none}`;
  return { json: inspection, lines: [heading, ...paragraph(siteTable(sites)), ...paragraph(skippedLines(skipped))] };
}

export function skippedLines(skipped: readonly Skipped[]): string[] {
  if (!skipped.length) return [];
  return [
    `Skipped ${counted(skipped.length, 'node')}:`,
    ...indented(skipped.map(({ node, reason }) => `${node}: ${reason}`)),
  ];
}

function siteTable(sites: readonly SiteReport[]): string[] {
  if (!sites.length) return [];
  const runs = runsOf(sites, (site, previous) => String(cellsOf(site)) === String(cellsOf(previous)));
  return table([
    ['Sites', 'Form', 'Type', 'Heads', 'Channels', 'Queries', 'Keys', 'Features', 'Accepts', 'First node'],
    ...runs.map((run) => [ranges(run.map((site) => site.index)), ...cellsOf(run[0]), run[0].node]),
  ]);
}

function cellsOf(site: SiteReport): (string | number)[] {
  const pair = (first: number | string, second: number | string): string =>
    first === second ? `${first}` : `${first}/${second}`;
  return [
    site.spelling,
    site.type,
    pair(site.heads, site.keyHeads),
    pair(site.channels, site.valueChannels),
    site.queries,
    site.keys,
    featuresOf(site).join(', ') || '-',
    site.accepts.join(', ') || '-',
  ];
}

function featuresOf(site: SiteReport): string[] {
  const tensor = (name: string, traits?: TensorTraits): string | undefined => {
    const axes = [traits?.perHead && 'head', traits?.perQuery && 'query'].filter(Boolean).join(' and ');
    return traits && (axes ? `${name} per ${axes}` : name);
  };
  const { left, right } = site.window ?? {};
  return [
    site.causal && 'causal',
    site.window &&
      ['window', left !== undefined && `-${left}`, right !== undefined && `+${right}`].filter(Boolean).join(' '),
    site.padding && 'padding',
    tensor('mask', site.mask),
    tensor('bias', site.bias),
    site.softcap && `softcap ${site.softcap}`,
    site.cache && 'cache',
    site.keepsWeights && 'weights kept',
    site.within.length && `in ${site.within.join(' > ')}`,
  ].filter((feature): feature is string => !!feature);
}
