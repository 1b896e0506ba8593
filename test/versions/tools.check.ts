// Every operator, and some exports, after the tools that change a model's functions or its types.
import { readFileSync } from 'node:fs';
import { assertSameOutputs, run } from '../support/run.js';
import { applyTools, hasTools, resultOf } from '../support/tools.js';

const jobs = JSON.parse(readFileSync(process.env.ATTNPACK_JOBS, 'utf8'));
const sample = /^format-2|^exports\/(bertv4-ts11|bertv4-ts14|gemma2|llama-dynamo23|qwen2)|^zoo\/(gqa|.*ortopt)/;

(hasTools() ? describe : describe.skip)('after other tools', () => {
  const taken = jobs.filter(({ name }) => sample.test(name));
  const tools = ['slim', 'float16'];
  before(function () {
    this.timeout(600_000);
    applyTools(taken.flatMap(({ portable }) => tools.map((tool) => [tool, portable])));
  });

  for (const { name, tolerance, cases, portable } of taken) {
    for (const tool of tools) {
      it(`${name} is right on stock ORT after ${tool}`, async () => {
        const [{ inputs, outputs }] = cases;
        const actual = await run(resultOf(tool, portable), inputs);
        assertSameOutputs(actual, outputs, tool === 'float16' ? 5e-3 : tolerance);
      });
    }
  }
});
