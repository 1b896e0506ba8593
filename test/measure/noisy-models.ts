// Small models whose outputs magnify rounding, each in its own way.
import { ModelBuilder } from '../../builder/builder.js';
import { seeded } from '../support/random.js';

const dims = ['batch', 2, 'tokens', 8];

export function attend(b, x, layer = 0) {
  const keys = x.matmul(b.weight(`keys${layer}`, seeded(layer).floats([8, 8], 0.3)));
  const scores = x.matmul(keys.transpose(0, 1, 3, 2));
  return x.add(
    scores
      .softmax()
      .matmul(x)
      .matmul(b.weight(`mix${layer}`, seeded(9 + layer).floats([8, 8], 0.3))),
  );
}

export const twoLayers = (b, x) => attend(b, attend(b, x), 1);

/** `body` holds the attention, and `tail` makes the output of its result. */
export function modelWith(tail, body = twoLayers) {
  const b = new ModelBuilder();
  b.output('y', tail(b, body(b, b.input('x', 'float32', dims))));
  return b.finish();
}

export const calm = (b, x) => x;

/** Any change in the last bit gives wholly other numbers. */
export const chaotic = (b, x) => x.mul(1e7).apply('Sin');

export const random = (b, x) => x.add(x.apply('RandomNormalLike', [], { scale: { float: 100 } }));

/** Among a million values, rounding tips a few into the next step, and the next layer spreads that. */
export function quantised(b, x) {
  const steps = (value) =>
    b
      .node({ opType: 'DynamicQuantizeLinear', inputs: [value], outputs: ['uint8', 'float32', 'uint8'] })[0]
      .cast('float32');
  const wide = steps(x.matmul(b.weight('up', seeded(3).floats([8, 8192]))));
  return wide.matmul(b.weight('down', seeded(4).floats([8192, 8]))).apply('Sin');
}

/** As long as its values say, like speech. */
export function varyingLength(b, x) {
  const values = chaotic(b, x).reshape([-1]);
  return values.apply('Compress', [values.greater(0)]);
}

/** The layers become a model-local function, which is called twice by nodes without names. */
export function inFunction(b, x) {
  const inner = new ModelBuilder();
  const input = inner.value('x', 'float32');
  const weights = input
    .matmul(input.transpose(0, 1, 3, 2))
    .mul(0.3)
    .softmax();
  inner.rename(input.add(weights.matmul(input)), 'y');
  const opsetImport = [{ domain: '', version: 17 }];
  b.model.proto.functions = [
    { domain: 'local', name: 'Layer', input: ['x'], output: ['y'], attribute: [], node: inner.nodes, opsetImport },
  ];
  const call = (value) => {
    const [result] = b.node({ opType: 'Layer', domain: 'local', inputs: [value], outputs: ['float32'] });
    b.nodes.at(-1).name = '';
    return result;
  };
  return call(call(x));
}

/** One site for inputs of more than `tokens` tokens, and another for the rest. */
export const inBranches = (tokens) => (b, x) =>
  b.branch(
    x.dim(2).greater(tokens),
    () => attend(b, x),
    () => attend(b, x, 1),
  );
