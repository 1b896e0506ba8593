import assert from 'node:assert/strict';
import { ModelBuilder, valueInfo } from '../../builder/builder.js';
import { emptyGraph } from '../../builder/graph/graph.js';
import { encodeTensor } from '../../builder/onnx/tensor.js';
import { bench } from '../../measure/bench.js';
import { verify } from '../../measure/verify/index.js';
import { judge } from '../../measure/verify/verdict.js';
import { rewrite } from '../../rewriter/index.js';
import { scratchFolder } from '../support/files.js';
import { seeded } from '../support/random.js';
import { externalise } from '../tune/support.js';
import {
  attend,
  calm,
  chaotic,
  inBranches,
  inFunction,
  modelWith,
  quantised,
  random,
  varyingLength,
} from './noisy-models.js';

describe('verify', () => {
  const { write } = scratchFolder();
  const check = (original, rewritten, options = {}) =>
    verify(write('original.onnx', original.encode()), write('rewritten.onnx', rewritten.encode()), options);
  const exact = (model, options = {}) => rewrite(model, options).model;
  const ruined = (model, options = {}) => exact(model, { op: 'GroupSoftmax', set: { groups: 2 }, ...options });
  const offending = ({ sites, maxSiteError }) => sites.filter(({ error }) => error > maxSiteError);
  const nodeOf = (model, opType) => model.graph.nodes.findLast((node) => node.opType === opType);
  function withOtherWeight(model, name) {
    const { initializer } = model.proto.graph;
    initializer[initializer.findIndex((tensor) => tensor.name === name)] = encodeTensor(
      seeded(77).floats([8, 8]),
      name,
    );
    return model;
  }

  for (const [tail, outcome] of [
    [quantised, 'within-noise'],
    [chaotic, 'within-noise'],
    [varyingLength, 'within-noise'],
    [random, 'within-limit'],
  ] as const) {
    describe(`on a model that is ${tail.name}`, () => {
      it('passes the exact rewrite', async () => {
        const result = await check(modelWith(tail), exact(modelWith(tail)));
        assert.deepEqual([result.passed, result.outcome], [true, outcome]);
        assert.deepEqual(
          result.sites.map(({ attention, error }) => attention && error < 1e-5),
          [true, true],
        );
        assert.equal(result.selfDifference.error > result.maxError, outcome === 'within-noise');
      });

      it('fails a ruined site, and tells which', async () => {
        const result = await check(modelWith(tail), ruined(modelWith(tail), { sites: [0] }));
        assert.equal(result.passed, false);
        assert.deepEqual(
          offending(result).map(({ attention }) => attention),
          [true],
        );
      });

      it('fails another weight between the sites', async () => {
        const result = await check(modelWith(tail), withOtherWeight(exact(modelWith(tail)), 'mix0'));
        assert.equal(result.passed, false);
        assert.deepEqual(
          offending(result).map(({ attention }) => attention),
          [false],
        );
      });
    });
  }

  describe('where noise would excuse anything', () => {
    it('fails another node after the last site, and one that reads another tensor', async () => {
      const other = exact(modelWith(chaotic));
      nodeOf(other, 'Sin').opType = 'Cos';
      const skipping = exact(modelWith(chaotic));
      nodeOf(skipping, 'Add').input[0] = 'x';
      for (const model of [other, skipping]) {
        const result = await check(modelWith(chaotic), model);
        assert.deepEqual([result.outcome, offending(result).length], ['above-limit', 1]);
      }
    });

    it('fails outputs that changed places', async () => {
      const build = (names) => {
        const b = new ModelBuilder();
        const y = chaotic(b, attend(b, b.input('x', 'float32', [1, 2, 'tokens', 8])));
        b.output(names[0], y.mul(2));
        b.output(names[1], y.mul(-2));
        return b.finish();
      };
      assert.equal(offending(await check(build('ab'), exact(build('ba')))).length, 2);
    });

    it('fails a change that huge values beside it would hide', async () => {
      const masked = (gain) => (b, x) => {
        const mask = b.constant({ type: 'float32', dims: [8], data: [0, 0, 0, 0, 0, 0, 0, -1e30] });
        const bias = b.constant({ type: 'float32', dims: [8], data: [gain, 0, 0, 0, 0, 0, 0, 0] });
        return chaotic(b, x.add(mask).add(bias).softmax());
      };
      assert.equal((await check(modelWith(masked(1)), exact(modelWith(masked(2))))).passed, false);
    });

    it('fails a NaN that the original lacks', async () => {
      const model = exact(modelWith(varyingLength));
      nodeOf(model, 'Sin').opType = 'Sqrt';
      nodeOf(model, 'Greater').input[0] = nodeOf(model, 'Reshape').output[0];
      nodeOf(model, 'Greater').opType = 'IsNaN';
      nodeOf(model, 'IsNaN').input.pop();
      const { passed, error } = await check(modelWith(varyingLength), model);
      assert.deepEqual([passed, error], [false, Infinity]);
    });

    it('fails what it cannot pair', async () => {
      const model = exact(modelWith(chaotic));
      const rename = (name) =>
        name.startsWith('MatMul_') || name.startsWith('Add_') || name.startsWith('Mul_') ? `new ${name}` : name;
      for (const node of model.graph.nodes)
        Object.assign(node, { input: node.input.map(rename), output: node.output.map(rename) });
      const renamed = await check(modelWith(chaotic), model);
      assert.equal(renamed.passed, false);
      assert.match(renamed.notes.join(), /compared together/);

      const older = modelWith(chaotic);
      older.proto.opsetImport[0].version = 16;
      const { passed, sites, notes } = await check(older, exact(modelWith(chaotic)));
      assert.deepEqual([passed, sites], [false, null]);
      assert.match(notes.join(), /NOT be compared.*opsets/);
    });

    it('keeps to a limit that is given', async () => {
      const result = await check(modelWith(chaotic), exact(modelWith(chaotic)), { maxError: 0.01 });
      assert.deepEqual([result.passed, offending(result)], [false, []]);
    });

    it('reads external weights from the folder of each model', async () => {
      const save = (folder, model) => {
        write(`${folder}/weights`, externalise(model, 'weights'));
        return write(`${folder}/model.onnx`, model.encode());
      };
      const original = save('a', modelWith(chaotic));
      assert.equal((await verify(original, save('b', exact(modelWith(chaotic))))).outcome, 'within-noise');
      const changed = save('c', withOtherWeight(exact(modelWith(chaotic)), 'mix1'));
      assert.equal(offending(await verify(original, changed)).length, 1);
    });
  });

  it('pairs sites in functions and in branches, also if only some are rewritten', async () => {
    for (const body of [inFunction, inBranches(100)]) {
      const original = modelWith(chaotic, body);
      for (const sites of [[0, 1], [0], [1]]) {
        const result = await check(original, exact(original, { sites }));
        assert.deepEqual([result.passed, result.sites.length], [true, sites.length], `${body.name} ${sites}`);
      }
      assert.equal(offending(await check(original, ruined(original, { sites: [1] }))).length, 1);
    }
  });

  it('is not misled by stale shapes', async () => {
    const original = modelWith(chaotic);
    const inner = original.graph.nodes.filter((node) => node.opType === 'Add');
    original.proto.graph.valueInfo = inner.map((node) => valueInfo(node.output[0], 'float32', [1, 2, 7, 8]));
    assert.equal((await check(original, exact(original))).outcome, 'within-noise');
  });

  it('says that a branch was never taken', async () => {
    const original = modelWith(calm, inBranches(1000));
    const { sites, notes } = await check(original, exact(original));
    assert.equal(sites.length, 1);
    assert.match(notes.join(), /NOT checked/);
  });

  it('compares a loop as a whole', async () => {
    const original = modelWith(chaotic, (b, x) => {
      const start = b.nodes.length;
      const next = attend(b, x).add(b.value('sum', 'float32'));
      const again = b.copy(b.value('more', 'bool'));
      const graph = {
        ...emptyGraph('round'),
        node: b.nodes.splice(start),
        input: [valueInfo('round', 'int64', []), valueInfo('more', 'bool', []), valueInfo('sum', 'float32')],
        output: [valueInfo(again.name, 'bool', []), valueInfo(next.name, 'float32')],
      };
      const inputs = [b.scalar(2, 'int64'), b.scalar(1, 'bool'), x];
      return b.node({ opType: 'Loop', inputs, attributes: { body: { graph } }, outputs: ['float32'] })[0];
    });
    const result = await check(original, exact(original));
    assert.deepEqual([result.passed, result.sites.length], [true, 1]);
    assert.equal(offending(await check(original, ruined(original))).length, 1);
  });

  it('does not let made-up inputs or shared draws hide a fault, or pass on NaNs alone', async () => {
    const deaf = modelWith((b, x) => x.mul(1e-9).add(1));
    assert.equal((await check(deaf, ruined(deaf))).outcome, 'wrong-site');
    assert.equal((await check(deaf, ruined(deaf), { maxError: 1e-4 })).passed, true);
    const drowned = (b, x) => random(b, x.mul(1e-9));
    const changed = withOtherWeight(exact(modelWith(drowned)), 'mix0');
    assert.equal((await check(modelWith(drowned), changed)).outcome, 'wrong-site');
    const broken = modelWith(calm, (b, x) => attend(b, x.mul(NaN)));
    assert.equal((await check(broken, exact(broken))).outcome, 'nothing-shown');
  });

  it('fails outputs that are further off than the original is from itself, though every site holds', () => {
    const evidence = {
      error: 0.5,
      maxError: 1e-4,
      isLimitGiven: false,
      generated: true,
      sites: [],
      maxSiteError: 1e-4,
    };
    const outcome = (unexplained, isSound = true) =>
      judge({
        ...evidence,
        isSound,
        isTelling: true,
        isUnchanged: false,
        isRandom: false,
        selfDifference: { error: 0, output: 'y', nudge: 0, unexplained },
      });
    assert.deepEqual([outcome([]), outcome(['y']), outcome([], false)], ['within-noise', 'above-limit', 'above-limit']);
  });

  it('keeps the draws of both models in step after a sample that the original refuses', async () => {
    // It draws, and then fails on more than 100 tokens.
    const picky = (b, x) => {
      const y = random(b, x);
      return y.add(
        b
          .range(100)
          .gather(y.mul(0).cast('int64').add(y.dim(2)))
          .cast('float32'),
      );
    };
    const { outcome, samples } = await check(modelWith(picky), exact(modelWith(picky)));
    assert.deepEqual([outcome, samples], ['within-limit', 2]);
  });

  it('measures the outputs in the metric', async () => {
    const scaled = (gain) => modelWith((b, x) => x.mul(gain));
    assert.ok(Math.abs((await check(scaled(2), scaled(3))).error - 0.5) < 1e-6);
    for (const metric of ['cosine', 'top1']) assert.equal((await check(scaled(2), scaled(3), { metric })).passed, true);
    assert.ok(Math.abs((await check(scaled(2), scaled(-2), { metric: 'cosine' })).error - 2) < 1e-6);
    assert.equal((await check(scaled(2), scaled(3), { metric: 'kl' })).passed, false);
    await assert.rejects(check(scaled(2), scaled(2), { metric: 'l7' }), { name: 'UsageError' });
  });
});

describe('made-up inputs', () => {
  const { write } = scratchFolder();
  async function samplesFor(build) {
    const b = new ModelBuilder();
    b.output('y', build(b));
    const path = write('model.onnx', b.finish().encode());
    assert.equal((await bench([path], { runs: 1 })).samples, 1);
    return (await verify(path, path)).samples;
  }

  for (const dims of [
    ['batch', 3, 'past_sequence_length', 'kv_cache_dim'],
    ['batch', 'heads', 'past', 'width'],
    [undefined, undefined, undefined, undefined],
  ]) {
    it(`fit a cache of [${dims}]`, async () => {
      const count = await samplesFor((b) => {
        const fresh = b.input('x', 'float32', ['batch', 'tokens', 60]).reshape([0, 0, 3, 20]).transpose(0, 2, 1, 3);
        return b.concat([b.input('past_key', 'float32', dims), fresh], 2);
      });
      assert.equal(count, 4);
    });
  }

  it('fit a width that only a weight fixes', async () => {
    const count = await samplesFor((b) =>
      b.input('x', 'float32', ['batch', 'time', 'features']).matmul(b.weight('w', seeded(1).floats([300, 2]))),
    );
    assert.ok(count >= 3);
  });

  it("are long enough for a speech encoder's first filter", async () => {
    const count = await samplesFor((b) =>
      b
        .input('sound', 'float32', ['batch', 'length'])
        .unsqueeze(1)
        .apply('Conv', [b.weight('w', seeded(1).floats([1, 1, 400]))]),
    );
    assert.equal(count, 1);
  });
});
