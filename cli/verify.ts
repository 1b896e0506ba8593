import { verify, type VerifyOptions } from '../measure/verify.js';
import { backendNames, counted, paragraph, type Report, table, withProgress } from './output.js';

const scientific = (value: number): string => (value ? value.toExponential(2).replace(/\.?0+e/, 'e') : '0');

export async function verifyCommand(original: string, rewritten: string, options: VerifyOptions): Promise<Report> {
  const result = await withProgress((onSample) => verify(original, rewritten, { ...options, onSample }));
  const { passed, error, maxError, maxErrorReason, samples, backends, notes } = result;
  const rows = backends.map(({ backend, error, output, sample }) => [
    backendNames[backend],
    scientific(error),
    output,
    sample,
  ]);
  const limit = `the limit of ${scientific(maxError)} (${maxErrorReason})`;
  const verdict = `error ${scientific(error)} on ${counted(samples, 'sample')} is ${passed ? 'within' : 'above'} ${limit}`;
  const mismatch = backends.find((worst) => worst.error === Infinity && worst.remark);
  const cause = mismatch ? `; output "${mismatch.output}": ${mismatch.remark}` : '';
  return {
    json: result,
    lines: [
      ...table([['Backend', 'Error', 'Worst output', 'Worst sample'], ...rows]),
      ...paragraph([...notes, ...(passed ? [`Passed: ${verdict}.`] : [])]),
    ],
    failure: passed ? undefined : `failed: ${verdict}${cause}`,
  };
}
