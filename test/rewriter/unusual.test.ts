import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { InputError } from '../../common/errors.js';
import { ModelBuilder, rewrite } from '../../index.js';
import { seeded } from '../support/random.js';
import { lowest } from '../support/tensors.js';
import { assertHas, attentionModel, opTypes, rewriteAndCompare } from './support.js';

const flipped = (x) => x.transpose(0, 1, 3, 2);
const merged = (x) => x.reshape([-1, x.dim(2), 8]);

async function assertRewritten({ model, feeds }, expected = {}) {
  const result = await rewriteAndCompare(model, feeds);
  assert.deepEqual([result.sites.length, result.skipped], [1, []]);
  assertHas(result.sites[0], { keepsWeights: false, ...expected });
  assert.ok(!opTypes(result.model).some((op) => op === 'Softmax' || op === 'Exp'));
}

/** A model of float inputs with these declared axes, fed once with the sizes that their names have. */
function modelOf(declared, sizes, spell) {
  const [b, random] = [new ModelBuilder(), seeded(3)];
  const each = (make) => Object.fromEntries(Object.entries(declared).map(([name, dims]) => [name, make(name, dims)]));
  b.output('y', spell(each((name, dims) => b.input(name, 'float32', dims))));
  return { model: b.finish(), feeds: [each((_, dims) => random.floats(dims.map((dim) => sizes[dim] ?? dim)))] };
}

describe('dynamic axes that are 1 at run time', () => {
  it('broadcasts keys over one of two head axes', async () => {
    const keys = [2, 'shared', 2, 7, 8];
    const spell = ({ q, k, v }) =>
      q
        .matmul(k.transpose(0, 1, 2, 4, 3))
        .softmax()
        .matmul(v);
    await assertRewritten(modelOf({ q: [2, 'groups', 2, 5, 8], k: keys, v: keys }, { groups: 3, shared: 1 }, spell));
  });

  it('broadcasts a bias over merged batch and heads', async () => {
    const x = ['batch', 2, 5, 8];
    const spell = ({ q, k, bias }) =>
      merged(q)
        .matmul(merged(k).transpose(0, 2, 1))
        .add(bias)
        .softmax()
        .matmul(merged(k));
    await assertRewritten(modelOf({ q: x, k: x, bias: ['rows', 5, 5] }, { batch: 3, rows: 1 }, spell));
  });

  const long = [2, 4, 7, 8];

  it('repeats one head of Q for the heads of K', async () => {
    const spell = ({ q, k }) => q.matmul(flipped(k)).softmax().matmul(k);
    await assertRewritten(modelOf({ q: [2, 'heads', 5, 8], k: long }, { heads: 1 }, spell));
    await assertRewritten(modelOf({ q: [2, 'heads', 5, 8], k: [2, 'others', 7, 8] }, { heads: 1, others: 3 }, spell));
  });

  for (const [queries, rows] of [
    [1, 5],
    [5, 1],
  ]) {
    it(`broadcasts ${queries} queries with a triangle of ${rows} rows`, async () => {
      const spell = ({ q, k, other }) => {
        const allowed = q.builder.range(7).lessOrEqual(q.builder.range(other.dim(0)).unsqueeze(1));
        return allowed
          .where(q.matmul(flipped(k)), -1e9)
          .softmax()
          .matmul(k);
      };
      await assertRewritten(modelOf({ q: [2, 4, 'queries', 8], k: long, other: ['rows'] }, { queries, rows }, spell));
    });
  }
});

describe('slices of the keys that may be clamped', () => {
  function causally(q, K, V = K) {
    const [queries, keys] = [q, K].map((x) => x.builder.range(x.dim(2)));
    const last = queries.unsqueeze(1).add(K.dim(2).sub(q.dim(2)));
    return keys
      .lessOrEqual(last)
      .where(q.matmul(flipped(K)), -1e9)
      .softmax()
      .matmul(V);
  }

  const sources = {
    'a fixed axis': [[1, 2, 6, 8], (k, count) => k.slice(2, 0, count)],
    'the last axis': [[1, 2, 8, 'keys'], (k, count) => flipped(k.slice(3, 0, count))],
  };
  for (const [title, [dims, cut]] of Object.entries(sources)) {
    it(`more than there are on ${title}`, async () => {
      const spell = ({ q, k }) => causally(q, cut(k, q.dim(2)));
      await assertRewritten(modelOf({ q: [1, 2, 'queries', 8], k: dims }, { queries: 9, keys: 6 }, spell), {
        causal: true,
      });
    });
  }

  const bounds = {
    'the first as many as there are queries': (q) => [0, q.dim(2)],
    'a window before the queries': (q) => [q.dim(2).add(3).mul(-1)],
  };
  for (const [title, boundsOf] of Object.entries(bounds)) {
    it(title, async () => {
      const spell = ({ q, k, v }) => causally(q, ...[k, v].map((x) => x.slice(2, ...boundsOf(q))));
      const lengths = [
        [2, 9],
        [9, 7],
      ];
      await assertRewritten(attentionModel(spell, { lengths }), { causal: true });
    });
  }
});

const spellings = {
  "JAX's softmax, whose reductions drop their axis": ({ b, scores, v }) => {
    const top = scores()
      .apply('ReduceMax', [], { axes: [3], keepdims: 0 })
      .apply('Max', [-Infinity]);
    const exponentials = scores().sub(top.unsqueeze(3)).apply('Exp');
    const sum = exponentials.apply('ReduceSum', [b.ints([3])], { keepdims: 0 });
    return exponentials.div(sum.reshape([0, 0, 0, 1])).matmul(v);
  },
  'a mask that an Einsum transposes, as in XLNet': ({ scores, finish, pad }) => {
    const penalty = pad.cast('float32').sub(1).mul(1e30).transpose(1, 0).unsqueeze(0, 3);
    return finish(scores().add(penalty.apply('Einsum', [], { equation: 'ijbn->bnij' })));
  },
  'a huge bonus for later keys, of which the last query has none': ({ scores, finish, causal }) =>
    finish(scores().add(causal().where(0, 1e30))),
  nan_to_num: ({ b, scores, real, v }) => {
    const test = (op, x) => b.op(op, [x], {}, 'bool');
    const weights = real().where(scores(), -Infinity).softmax();
    const numbers = test('IsNaN', weights).where(0, weights);
    const capped = test('IsInf', numbers).and(numbers.greater(0)).where(-lowest, numbers);
    return test('IsInf', capped).and(capped.less(0)).where(lowest, capped).matmul(v);
  },
  'Q, K and V from a sequence': ({ b, k, v }) => {
    const parts = b.concat([k.mul(2), k, v], 3).apply('SplitToSequence', [b.scalar(8, 'int64')], { axis: -1 });
    const [Q, K, V] = [0, 1, -1].map((at) => parts.apply('SequenceAt', [b.scalar(at, 'int64')]));
    return Q.matmul(flipped(K)).softmax().matmul(V);
  },
  'FusedMatMul with tokens first': ({ b, q, k, v }) => {
    const product = (inputs, attributes) =>
      b.node({ opType: 'FusedMatMul', domain: 'com.microsoft', inputs, attributes, outputs: ['float32'] })[0];
    const [Q, K, V] = [q, k, v].map((x) => x.transpose(2, 0, 1, 3));
    return product([product([Q, K], { transBatchA: 1, transBatchB: 1, transB: 1 }).softmax(), V], { transBatchB: 1 });
  },
};

describe('rarer spellings', () => {
  for (const [title, spell] of Object.entries(spellings)) it(title, () => assertRewritten(attentionModel(spell)));

  it('takes no sum that is put back on the wrong axis for a softmax', () => {
    const { model } = modelOf({ x: [1, 2, 5, 5] }, {}, ({ x }) => {
      const exponentials = x.matmul(flipped(x)).apply('Exp');
      return exponentials.div(exponentials.sum(3).reshape([1, 2, 1, 5])).matmul(x);
    });
    assert.deepEqual(rewrite(model).sites, []);
  });
});

describe('nodes that lack inputs', () => {
  it('are left alone or named in an error', () => {
    const { model } = attentionModel(({ scores, finish, causal, real }) =>
      finish(scores().div(2).add(causal().and(real()).where(0, lowest))).add(finish(scores()).reshape([0, 0, 0, -1])),
    );
    const errors = [...model.graph.nodes.keys()].flatMap((at) =>
      [0, 1].flatMap((kept) => {
        const damaged = model.clone();
        damaged.graph.nodes[at].input.splice(kept);
        try {
          rewrite(damaged);
          return [];
        } catch (error) {
          return [error];
        }
      }),
    );
    assert.ok(errors.length);
    for (const error of errors) assert.ok(error instanceof InputError && /lacks an input/.test(error.message), error);
  });
});

describe('an approximate operator on static shapes', () => {
  it('loads without warnings', () => {
    const { model } = modelOf({ x: [1, 2, 600, 8] }, {}, ({ x }) => x.matmul(flipped(x)).softmax().matmul(x));
    // ORT logs straight to the process's standard error.
    const load = "require('onnxruntime-node').InferenceSession.create(fs.readFileSync(0), { logSeverityLevel: 2 })";
    const input = rewrite(model, { op: 'GroupSoftmax' }).model.encode();
    const { status, stderr } = spawnSync(process.execPath, ['-e', load], { input, encoding: 'utf8' });
    assert.equal(status, 0, stderr);
    assert.doesNotMatch(stderr, /Implicit input/);
  });
});
