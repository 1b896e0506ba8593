// Models from real exporters: the project's own, and those in the folder that ATTNPACK_ZOO names.
import assert from 'node:assert/strict';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { liveNodes } from '../../builder/graph/dead-code.js';
import { inspect, rewrite } from '../../index.js';
import { loadModel, saveModel } from '../../runtime/node/index.js';
import { withKernels, withoutBodies } from '../support/backends.js';
import { assertCheckerAccepts, python } from '../support/checker.js';
import { assertSameOutputs, runEach } from '../support/run.js';
import { assertHas, opTypes } from './support.js';

const own = fileURLToPath(new URL('../fixtures/exports', import.meta.url));

function describeFolder(title, folder) {
  (folder ? describe : describe.skip)(title, () => {
    let scratch;
    const written = [];
    before(() => (scratch = mkdtempSync(join(tmpdir(), 'attnpack-'))));
    after(() => rmSync(scratch, { recursive: true }));

    async function write(model, name) {
      await saveModel(model, join(scratch, name));
      return join(scratch, name);
    }

    for (const name of folder ? readdirSync(folder).filter((file) => file.endsWith('.onnx')) : []) {
      it(name, async () => {
        const path = join(folder, name);
        const { sites: count, cases } = JSON.parse(readFileSync(path.replace(/onnx$/, 'json'), 'utf8'));
        const original = await loadModel(path);
        assert.ok(readFileSync(path).equals(original.encode()), 'reading and writing changes the file');

        const { model, sites, skipped } = rewrite(original);
        assert.equal(sites.length, count, JSON.stringify(skipped));
        assert.equal(opTypes(model).filter((op) => op.startsWith('FlashAttn')).length, count);
        // onnxslim crashes on a model that has both a function and an If.
        const ifsIn = (each) => opTypes(each).filter((op) => op === 'If').length;
        assert.ok(ifsIn(model) <= ifsIn(original), 'the rewrite adds an If');
        for (const field of ['input', 'output'])
          assert.deepEqual(model.proto.graph[field], original.proto.graph[field]);
        if (count) {
          const left = opTypes(model).filter((op) => /Softmax|Attention/.test(op));
          assert.equal(left.length, sites.filter((site) => site.keepsWeights).length);
          assert.equal(liveNodes(model.graph).size, opTypes(model).length, 'dead nodes remain');
        }

        const feeds = cases.map(({ inputs }) => inputs);
        const expected = await runEach(path, feeds);
        const isNarrow =
          sites.some((site) => site.type === 'float16') || opTypes(model).includes('DynamicQuantizeLinear');
        written.push(await write(model, name));
        const runs = {
          stock: await runEach(written.at(-1), feeds),
          kernels: await runEach(await write(withoutBodies(model), `kernels-${name}`), feeds, withKernels),
          'rewritten twice': await runEach(await write(rewrite(model).model, `twice-${name}`), feeds, withKernels),
        };
        for (const [how, results] of Object.entries(runs)) {
          results.forEach((outputs, at) =>
            assertSameOutputs(outputs, expected[at], isNarrow ? 2e-2 : 1e-4, `${how}, case ${at},`),
          );
        }

        const grouped = rewrite(original, { op: 'GroupSoftmax', set: { groups: 2 } });
        if (grouped.sites.length) written.push(await write(grouped.model, `grouped-${name}`));
      });
    }

    (python ? it : it.skip)("gives files that ONNX's checker accepts", () => assertCheckerAccepts(written));
  });
}

describeFolder('exported models', own);
describeFolder('exported models in ATTNPACK_ZOO', process.env.ATTNPACK_ZOO);

describe('what is proved of exported masks', () => {
  const perKey = { perHead: false, perQuery: false };
  const cached = { causal: true, padding: true, cache: true, mask: perKey, bias: undefined };
  const window = { left: 4, right: undefined };
  const expectations = {
    'bertv4-ts11-eager': { causal: false, padding: true, bias: perKey },
    'bartdecoderv4-ts14-eager': { causal: true, cache: true, bias: undefined },
    'bloomv4-ts14-eager': { ...cached, heads: 4, bias: { perHead: true, perQuery: false } },
    'causal-ts14-sdpa': { causal: true, mask: undefined, bias: undefined },
    'falconv4-ts14-eager': { ...cached, keyHeads: 1 },
    'gemma2-ts17-eager': { ...cached, window, keyHeads: 2 },
    'llamav4-ts14-sdpa': { ...cached, keyHeads: 2 },
    'llama-dynamo23-sdpa': { causal: true, padding: true, keyHeads: 2, spelling: 'Attention' },
    'mistralv4-ts14-eager': { ...cached, window },
    'multihead-dynamo18-eager': { causal: true, padding: true, heads: 4, mask: perKey },
    'nanogpt-ts13-eager': { causal: true, mask: undefined, bias: undefined },
    'qwen2-dynamo18-eager': cached,
    'boolmask-ts16-sdpa': { causal: false, padding: false, mask: { perHead: false, perQuery: true } },
  };
  for (const [name, expected] of Object.entries(expectations)) {
    it(name, async () => {
      const original = await loadModel(join(own, `${name}.onnx`));
      const [site] = inspect(original).sites;
      assertHas(site, expected);
      assert.equal(site.accepts.includes('GroupSoftmax'), name.startsWith('bert'));
      if (site.causal)
        assert.ok(!opTypes(rewrite(original).model).some((op) => /Trilu|ScatterND|LessOrEqual/.test(op)));
    });
  }
});
