import type { Choice } from '../../rewriter/choice.js';
import type { Site } from '../../rewriter/site.js';
import { exact } from './costs.js';
import type { AttentionMaps } from './result.js';
import { type SiteTensors, withChoice } from './site-lab.js';
import type { Workbench } from './workbench.js';

const mostCells = 96;

/** No operator gives its weights. But with values that mark stretches of keys, its output is their sums. */
export async function attentionMaps(
  bench: Workbench,
  site: Site,
  choice: Choice,
  tensors: SiteTensors,
): Promise<AttentionMaps> {
  const [[, heads, queries], [batch, valueHeads, keys]] = [tensors.Q.dims, tensors.V.dims];
  const [rows, columns] = [queries, keys].map((count) => Math.min(mostCells, count));
  const marks = new Float32Array(batch * valueHeads * keys * columns);
  for (let row = 0; row < marks.length / columns; row++)
    marks[row * columns + Math.floor(((row % keys) * columns) / keys)] = 1;
  const marked: SiteTensors = {
    ...tensors,
    V: { type: 'float32', dims: [batch, valueHeads, keys, columns], data: marks },
  };
  const head = ((choice.heads?.[0] ?? 0) * heads) / valueHeads;

  async function mapOf(how: Choice): Promise<number[][]> {
    const sums = (await withChoice(bench, site, how, marked, (run) => run(marked))).data as Float32Array;
    return Array.from({ length: rows }, (_, row) => {
      const [first, end] = [row, row + 1].map((edge) => Math.ceil((edge * queries) / rows));
      return Array.from({ length: columns }, (_, column) => {
        let total = 0;
        for (let query = first; query < end; query++) total += sums[(head * queries + query) * columns + column] || 0;
        return total / (end - first);
      });
    });
  }
  return { head, queries, keys, exact: await mapOf(exact), approximate: await mapOf(choice) };
}
