// Attention in a spelling that is drawn at random, part by part.
import { ModelBuilder } from '../../builder/builder.js';
import { Model } from '../../builder/model.js';
import { tensor } from '../support/random.js';
import { lowest } from '../support/tensors.js';

const flipped = (x) => x.transpose(0, 1, 3, 2);
const einsum = (equation, x, y) => x.apply('Einsum', [y], { equation });

/** Small changes that a matcher might overlook. Each takes the place of one stage. */
export const twists = [
  { logits: (x) => x.apply('Relu') },
  { logits: (x) => x.apply('Abs') },
  { logits: (x) => x.apply('Clip', [-1, 1]) },
  { logits: (x) => x.mul(x) },
  { logits: (x) => x.sub(x.max(2)) },
  { logits: (x, { input }) => x.mul(input('float32', ['keys'])) },
  { softmax: (x) => x.apply('Softmax', [], { axis: 2 }) },
  { softmax: (x) => x.apply('LogSoftmax', [], { axis: 3 }) },
  { softmax: (x) => x.apply('Exp').div(x.apply('Exp').sum(3).add(1)) },
  { softmax: (x) => x.apply('Exp').div(x.apply('Exp').sum(2)) },
  { weights: (x) => x.mul(x) },
  { weights: (x) => x.add(0.125) },
  { weights: (x) => x.greater(0.1).where(x, 0) },
  { weights: (x, { input }) => x.mul(input('float32', ['keys'])) },
];

/** A model with one site, and feeds for it. */
export function randomAttention(random, twist = {}) {
  const { pick, chance, integer } = random;
  const b = new ModelBuilder(pick([11, 12, 13, 14, 17, 18, 20, 23]));
  const [keyHeads, group] = [integer(1, 3), pick([1, 1, 2, 3])];
  const [isStatic, isSelf, hasCache] = [chance(0.25), chance(0.4), chance(0.3)];
  const runs = (isStatic ? [2] : [2, 1]).map((fewest) => {
    const [queries, past] = [integer(fewest, 3 * fewest), hasCache ? integer(1, 4) : 0];
    const fresh = isSelf ? queries : queries + integer(1, 4);
    return { batch: integer(1, 3), queries, past, fresh, keys: past + fresh };
  });
  const feeds = runs.map(() => ({}));
  const declared = (size) => {
    if (typeof size === 'number') return size;
    const name = size === 'keys' && !hasCache ? 'fresh' : size;
    return isStatic ? runs[0][name] : name === 'fresh' && isSelf ? 'queries' : name;
  };
  const input = (type, dims, element = () => Math.fround(random.normal())) => {
    const name = b.model.freshName('input');
    const sizesIn = (run) => dims.map((size) => run[size] ?? size);
    runs.forEach((run, at) => (feeds[at][name] = tensor(type, sizesIn(run), element)));
    return b.input(name, type, dims.map(declared));
  };

  const sizes = { heads: keyHeads * group, keyHeads, group, channels: pick([2, 5, 8]), valueChannels: pick([3, 8]) };
  const site = { ...random, ...sizes, b, input, hasCache };
  const [q, k, v] = operands(site);
  const stage = (name, usual, x) => (twist[name] ?? usual)(x, { ...site, q, k });
  const attend = () => {
    const logits = stage('logits', (x) => x, masked(scores(site, q, k), { ...site, q, k }));
    const output = mixed(site, stage('weights', afterSoftmax, stage('softmax', softmax, logits)), v);
    return chance(0.5) ? output.transpose(0, 2, 1, 3).reshape([0, 0, -1]) : output;
  };
  b.output(
    'y',
    chance(0.15)
      ? b.branch(
          input('bool', [], () => true),
          attend,
          () => b.scalar(0),
        )
      : attend(),
  );
  const model = b.finish();
  if (chance(0.15)) wrapInFunction(model);
  else if (chance(0.3)) model.proto.graph.node = random.shuffled(model.proto.graph.node);
  return { model: Model.decode(model.encode()), feeds };
}

function operands({ b, input, either, heads, keyHeads, group, channels, valueChannels, hasCache }) {
  const split = (tokens, count, width) =>
    either(
      () => input('float32', ['batch', count, tokens, width]),
      () => input('float32', ['batch', tokens, count, width]).transpose(0, 2, 1, 3),
      () => {
        const x = input('float32', ['batch', tokens, count * width]);
        return x
          .reshape(
            either(
              () => [0, 0, count, -1],
              () => [x.dim(0), -1, count, width],
            ),
          )
          .transpose(0, 2, 1, 3);
      },
    );
  const shared = (width) => {
    const fresh = split('fresh', keyHeads, width);
    const x = hasCache ? b.concat([input('float32', ['batch', keyHeads, 'past', width]), fresh], 2) : fresh;
    if (group === 1) return x;
    const repeats = b.ints([1, 1, group, 1, 1]);
    return x
      .unsqueeze(2)
      .apply(
        either(
          () => 'Expand',
          () => 'Tile',
        ),
        [repeats],
      )
      .reshape([x.dim(0), heads, x.dim(2), width]);
  };
  return [split('queries', heads, channels), shared(channels), shared(valueChannels)];
}

/** A product of two tensors of rank 4. `equation` says the same as `x.matmul(turn(y))`. */
function product({ b, either, heads }, x, y, turn, equation) {
  const merged = (z) => z.reshape([z.dim(0).mul(heads), z.dim(2), z.dim(3)]);
  return either(
    () => x.matmul(turn(y)),
    () => flipped(flipped(turn(y)).matmul(flipped(x))),
    () =>
      merged(x)
        .matmul(merged(turn(y)))
        .reshape([x.dim(0), heads, x.dim(2), turn(y).dim(3)]),
    b.opset >= 12 && (() => einsum(equation, x, y)),
  );
}

const mixed = (site, weights, v) => product(site, weights, v, (y) => y, '...ij,...jd->...id');

function scores(site, q, k) {
  const { either, chance, pick } = site;
  const scaled = (x) =>
    either(
      () => x,
      () => x.mul(pick([0.5, -0.3, 1.25])),
      () => x.div(q.dim(3).cast('float32').apply('Sqrt')),
    );
  const x = scaled(product(site, scaled(q), scaled(k), flipped, 'bhid,bhjd->bhij'));
  return chance(0.2) ? x.div(4).apply('Tanh').mul(4) : x;
}

function masked(x, site) {
  const { either, chance, pick, integer, input, heads } = site;
  // Beside −10,000 a float32 has three decimals, so the order of sums would decide a row that is masked wholly.
  const keepsFirstKey = chance(0.5);
  const fills = [-3, -1e9, lowest, -Infinity, ...(keepsFirstKey ? [-1e4, -1e4] : [])];
  const bias = () => input('float32', pick([['keys'], [heads, 1, 'keys'], ['batch', heads, 'queries', 'keys']]));
  for (let steps = integer(0, 3); steps; steps--) {
    const [kept, fill] = [() => condition(site, keepsFirstKey), pick(fills)];
    x = either(
      () => x.add(bias()),
      () => x.sub(bias()),
      () => x.mul(0.5),
      () => kept().where(x, fill),
      () => kept().not().where(fill, x),
      () => kept().where(0, fill).add(x),
      fill > -Infinity && (() => x.add(kept().cast('float32').sub(1).mul(-fill))),
    );
  }
  return x;
}

function condition({ b, q, k, input, either, chance, integer }, keepsFirstKey) {
  const shift = either(
    () => b.ints([0]),
    () => k.dim(2).sub(q.dim(2)),
  );
  const [i, j] = [b.range(q.dim(2)).unsqueeze(1).add(shift), b.range(k.dim(2))];
  const flag = (...index) => (keepsFirstKey && !index.at(-1)) || chance(0.6);
  const ones = () => b.scalar(1).expand([q.dim(2), k.dim(2)]);
  const stored = () =>
    b.weight(
      b.model.freshName('triangle'),
      tensor('bool', [16, 16], (row, key) => key <= row),
    );
  const one = () =>
    either(
      () => j.lessOrEqual(i),
      () => i.less(j).not(),
      () =>
        stored()
          .slice(0, shift, shift.add(q.dim(2)))
          .slice(1, 0, k.dim(2)),
      b.opset >= 14 &&
        (() =>
          ones()
            .apply('Trilu', [shift.reshape([])], { upper: 0 })
            .cast('bool')),
      () => input('int64', ['batch', 'keys'], flag).cast('bool').unsqueeze(1, 2),
      () => input('bool', ['batch', 1, 'queries', 'keys'], flag),
      !keepsFirstKey && (() => i.sub(j).apply('Abs').less(integer(1, 3))),
      !keepsFirstKey && (() => j.greater(i.sub(integer(1, 3)))),
    );
  return either(
    one,
    one,
    () => one().and(one()),
    () => one().or(one()),
  );
}

function softmax(x, { either }) {
  const spelledOut = () => {
    const exponentials = x.sub(x.max(3)).apply('Exp');
    return exponentials.div(exponentials.sum(3));
  };
  return either(
    () => x.softmax(),
    () => x.cast('float64').softmax().cast('float32'),
    spelledOut,
  );
}

function afterSoftmax(x, { b, either }) {
  return either(
    () => x,
    () => b.copy(x),
    () => x.apply('Dropout'),
    () => b.op('IsNaN', [x], {}, 'bool').where(0, x),
  );
}

function wrapInFunction(model) {
  const { graph, opsetImport } = model.proto;
  const input = [...graph.input, ...graph.initializer].map(({ name }) => name);
  model.proto.functions = [{ domain: 'local', name: 'Layer', input, output: ['y'], node: graph.node, opsetImport }];
  graph.node = [{ domain: 'local', opType: 'Layer', input, output: ['y'], attribute: [] }];
  model.importDomain('local', 1);
}

/** One fused attention node with some of its optional inputs. */
export function randomFused({ chance, integer, either }) {
  const b = new ModelBuilder(23);
  const input = (type, ...dims) => b.input(b.model.freshName('input'), type, dims);
  const [x, past] = [input('float32', 'batch', 'tokens', 16), () => input('float32', 'batch', 2, 'past', 8)];
  const cache = chance(0.5) ? [past(), past()] : [undefined, undefined];
  const mask = chance(0.5) ? input('int32', 'batch', 'keys') : undefined;
  const [bias, flag, domain] = [input('float32', 48), integer(0, 1), 'com.microsoft'];
  const node = either(
    () => ({
      opType: 'Attention',
      inputs: [x, x, x, mask?.cast('bool').unsqueeze(1, 2), ...cache],
      attributes: { q_num_heads: 2, kv_num_heads: 2, is_causal: flag },
    }),
    () => ({
      opType: 'Attention',
      domain,
      inputs: [x, input('float32', 16, 48), bias, mask],
      attributes: { num_heads: 2, unidirectional: flag, qkv_hidden_sizes: [16, 16, 16] },
      outputs: ['float32'],
    }),
    () => ({
      opType: 'MultiHeadAttention',
      domain,
      inputs: [x, x, x, bias, mask, undefined, ...cache],
      attributes: { num_heads: 2, unidirectional: flag },
    }),
    () => ({
      opType: 'GroupQueryAttention',
      domain,
      inputs: [x, x, x, ...cache, input('int32', 'batch'), input('int32'), ...Array(2).fill(input('float32', 64, 4))],
      attributes: { num_heads: 2, kv_num_heads: 2, do_rotary: flag, local_window_size: integer(-1, 3) || -1 },
    }),
  );
  b.node({ outputs: Array(3).fill('float32'), ...node }).forEach((value, at) => b.output(`y${at}`, value));
  return b.finish();
}
