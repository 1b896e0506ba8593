import { type Verification, verify, type VerifyOptions } from '../measure/verify/index.js';
import type { SiteResult } from '../measure/verify/sites.js';
import { backendNames, counted, paragraph, type Report, table, withProgress } from './output.js';

const scientific = (value: number): string => (value ? value.toExponential(2).replace(/\.?0+e/, 'e') : '0');

export async function verifyCommand(original: string, rewritten: string, options: VerifyOptions): Promise<Report> {
  const result = await withProgress((onStep) => verify(original, rewritten, { ...options, onStep }));
  const { passed, metric, backends, notes } = result;
  const rows = backends.map(({ backend, error, output, sample }) => [
    backendNames[backend],
    scientific(error),
    output,
    sample,
  ]);
  return {
    json: result,
    lines: [
      ...table([['Backend', `Error (${metric})`, 'Worst output', 'Worst sample'], ...rows]),
      ...paragraph([...siteLines(result), ...selfLines(result)]),
      ...paragraph([...notes, ...(passed ? [`Passed: ${verdictOf(result)}.`] : [])]),
    ],
    failure: passed ? undefined : `failed: ${verdictOf(result)}`,
  };
}

const worstOf = (sites: readonly SiteResult[]): SiteResult | undefined =>
  sites.toSorted((a, b) => b.error - a.error || 0)[0];

function siteLines({ sites, maxSiteError }: Verification): string[] {
  return [true, false].flatMap((attention) => {
    const group = sites?.filter((site) => site.attention === attention) ?? [];
    const worst = worstOf(group);
    if (!worst) return [];
    const subject = attention ? 'The sites' : 'The changes outside the sites';
    const amount = `${counted(group.length, 'tensor')}, off by at most ${scientific(worst.error)}`;
    const meaning =
      worst.error <= maxSiteError ? 'only rounding' : `more than rounding, and worst at "${worst.tensor}"`;
    return [`${subject}, on the same inputs as in the original: ${amount}. That is ${meaning}.`];
  });
}

function selfLines({ selfDifference }: Verification): string[] {
  if (!selfDifference) return [];
  const { error, output, nudge } = selfDifference;
  const amount = error === Infinity ? 'in length' : `by ${scientific(error)}`;
  const when = nudge ? `those tensors are nudged by ${scientific(nudge)} of their values` : 'it runs again';
  return [`The original's "${output}" differs from itself ${amount} when ${when}.`];
}

function verdictOf(result: Verification): string {
  const { outcome, error, maxError, maxErrorReason, samples, sites } = result;
  const limit = `the limit of ${scientific(maxError)} (${maxErrorReason})`;
  const side = error <= maxError ? 'within' : 'above';
  const outputs = `error ${scientific(error)} on ${counted(samples, 'sample')} is ${side} ${limit}`;
  switch (outcome) {
    case 'within-limit':
      return outputs;
    case 'within-noise': {
      const excess = error === Infinity ? "An output's length differs" : `The ${outputs}`;
      return `the models differ only by rounding. ${excess}, but the original differs from itself about as much`;
    }
    case 'above-limit':
      return `${outputs}${causeOf(result)}`;
    case 'wrong-site':
      return `${faultAt(worstOf(sites!)!)}, though the outputs agree; pass --max-error to judge the outputs alone`;
    case 'nothing-shown':
      return 'on made-up inputs the original gives only zeros or NaNs, which show nothing; pass --data';
  }
}

function faultAt({ attention, tensor, error }: SiteResult): string {
  const place = attention ? `the site of "${tensor}"` : `"${tensor}", outside the sites,`;
  return `${place} is off by ${scientific(error)} on the same inputs`;
}

/** Why the original's own noise is no excuse. */
function causeOf({ backends, sites, maxSiteError, selfDifference }: Verification): string {
  const mismatch = backends.find(({ error, remark }) => error === Infinity && remark);
  const shape = mismatch ? `; output "${mismatch.output}": ${mismatch.remark}` : '';
  if (!sites) return `${shape}; the sites could not be compared`;
  const worst = worstOf(sites);
  if (worst && worst.error > maxSiteError) return `${shape}; ${faultAt(worst)}`;
  if (shape || !selfDifference) return shape;
  return selfDifference.unexplained.length
    ? '; the original differs from itself by far less'
    : '; the models differ only by rounding, which this model magnifies';
}
