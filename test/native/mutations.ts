// Ways to spoil a raw call. Each changes the call it is given, but replaces tensors instead of changing them.
import { isFloat } from '../../builder/onnx/element-type.js';
import { product } from '../../builder/onnx/tensor.js';

const mostElements = 2 ** 17;
const hugeSizes = [2 ** 12, 2 ** 21, 2 ** 30, 2 ** 31, 2 ** 32 + 1, 2 ** 40, 2 ** 53 - 1];
const types = ['float32', 'float16', 'float64', 'int32', 'int64', 'uint8', 'bool'];
const oddFloats = [NaN, Infinity, -Infinity, 3.4e38, -3.4e38, 1e19, 1e-45, -0, 0.5, 1, -1, 2 ** 31, 2 ** 24, -1000];
const oddIntegers = [0, 1, -1, 2, 63, 64, -64, 2 ** 31 - 1, 2 ** 31, -(2 ** 31), 2 ** 32, 2 ** 62, 2 ** 63, -(2 ** 63)];

/** The axes of Q, K and V that must agree for a call to get past the first checks. */
const linkedAxes = [
  { Q: 0, K: 0, V: 0 },
  { Q: 0 },
  { K: 0, V: 0 },
  { Q: 1, K: 1, V: 1 },
  { Q: 1 },
  { K: 1, V: 1 },
  { Q: 2, K: 2, V: 2 },
  { Q: 2 },
  { K: 2, V: 2 },
  { Q: 3, K: 3 },
  { V: 3 },
];

const someInput = (random, { inputs }) => random.pick(Object.keys(inputs));
const someSize = (random, old) => random.pick([0, 0, 1, 1, 2, 5, 65, 130, old + 1, Math.max(old - 1, 0)]);
const reshape = ({ inputs }, name, dims) => (inputs[name] = { ...inputs[name], dims });
const safe = (size) => Math.min(size, Number.MAX_SAFE_INTEGER);

/** Changes linked axes together, and those of the other inputs that had the same size. */
function resizeLinked(random, call, sizeFor) {
  const axes = random.pick(linkedAxes);
  const olds = Object.entries(axes).map(([name, axis]) => call.inputs[name]?.dims[axis] ?? 1);
  const size = sizeFor(olds[0]);
  for (const [name, { dims }] of Object.entries(call.inputs)) {
    const follows = (old, axis) =>
      'QKV'.includes(name) ? axes[name] === axis : olds.includes(old) && (old !== 1 || random.uniform() < 0.3);
    reshape(
      call,
      name,
      dims.map((old, axis) => (follows(old, axis) ? size : old)),
    );
  }
}

/** The largest integer that an attribute's definition allows. */
function largestAllowed({ allows, default: fallback }) {
  let largest = fallback;
  for (let step = 2 ** 30; step >= 1; step /= 2) if (allows(largest + step)) largest += step;
  return largest;
}

function oddValue(random, spec) {
  if (spec.kind === 'float') return { float: random.pick([...oddFloats, 0.999999, 1.01, 2]) };
  if (spec.kind === 'string') return random.pick([...spec.range.split(/, | or /), '', '\0', 'q'.repeat(1000)]);
  const edges = [largestAllowed(spec), largestAllowed(spec), largestAllowed(spec) + 1, 0, 1, 1, 2, 3];
  const extremes = [...oddIntegers.slice(0, -2), 2n ** 63n - 1n, -(2n ** 63n)];
  return BigInt(random.pick(random.pick([edges, edges, extremes])));
}

const tokenCounts = [0, 1, 9, 40, 2 ** 31 - 1];

/** Valid values of a near field's attributes, up to the edges of their ranges. */
const nearFieldValues = {
  select: ['probes'],
  window: tokenCounts,
  sink: tokenCounts,
  dense: [0, 0, ...tokenCounts],
  threshold: [1e-45, 1, 2, 3.4e38].map((float) => ({ float })),
  temper: [1e-45, 0.25, 1].map((float) => ({ float })),
  precision: ['float32', 'int8'],
};

const mutations = {
  linkedSize: (random, call) => resizeLinked(random, call, (old) => safe(someSize(random, old))),

  hugeBesideZero(random, call) {
    for (let n = random.integer(1, 2); n > 0; n--) resizeLinked(random, call, () => random.pick(hugeSizes));
    for (let n = random.integer(1, 2); n > 0; n--) resizeLinked(random, call, () => 0);
  },

  oneSize(random, call) {
    const name = someInput(random, call);
    const { dims } = call.inputs[name];
    const axis = random.integer(0, dims.length - 1);
    if (dims.length) reshape(call, name, dims.with(axis, safe(someSize(random, dims[axis]))));
  },

  rank(random, call) {
    const name = someInput(random, call);
    const { dims } = call.inputs[name];
    reshape(call, name, random.pick([[], dims.slice(1), dims.slice(0, -1), [1, ...dims], [...dims, 1]]));
  },

  type(random, call) {
    const name = someInput(random, call);
    call.inputs[name] = { ...call.inputs[name], type: random.pick(types) };
  },

  absentInput(random, call) {
    if (Object.keys(call.inputs).length > 1) delete call.inputs[someInput(random, call)];
  },

  addedInput(random, { operator, inputs }) {
    const name = random.pick([...operator.inputs.slice(3), 'surplus']);
    const type = /mask/.test(name) ? 'bool' : /offset|length/.test(name) ? 'int64' : 'float32';
    const { dims = [1, 1, 1, 1] } = inputs[random.pick(['Q', 'K'])] ?? {};
    const shapes = [dims, dims.slice(0, 3), [1, 1, 1, 1], [3, 1, 1, 1], [1], [1, 1, 1, dims[2] ?? 1]];
    inputs[name] = { type, dims: random.pick(shapes), data: [1, 0, 1, 1, -2] };
  },

  outputs(random, call) {
    const { outputs } = call;
    const unnamed = outputs.with(random.integer(0, outputs.length - 1), undefined);
    call.outputs = random.pick([outputs.slice(0, 1), unnamed, [...outputs, 'float32'], [...outputs, undefined]]);
  },

  attribute(random, { operator, attributes }) {
    const [name, spec] = random.pick(Object.entries(operator.attributes));
    attributes[name] = oddValue(random, spec);
  },

  // One attribute at a time would seldom turn a near field on, and more seldom take it to an edge as well.
  nearField(random, call) {
    const { operator, attributes, inputs } = call;
    if (!operator.attributes.window || !operator.attributes.precision) return mutations.attribute(random, call);
    for (const conflicting of ['epsilon', 'quantize', 'mode']) delete attributes[conflicting];
    delete inputs.block_mask;
    for (const [name, values] of Object.entries(nearFieldValues)) {
      if (name in operator.attributes) attributes[name] = random.pick(values);
    }
  },

  attributeType(random, { operator, attributes }) {
    const tensor = { type: 'int64', dims: [], data: [3] };
    const others = [undefined, 3, { float: 3 }, '3', [3], [], { floats: [3] }, { tensor }];
    attributes[random.pick(Object.keys(operator.attributes))] = random.pick(others);
  },

  values(random, call) {
    const name = someInput(random, call);
    const { type, data } = call.inputs[name];
    const odd = () => random.pick(isFloat(type) ? oddFloats : oddIntegers);
    const [share, fixed] = [random.pick([0.01, 0.3, 1]), random.pick([undefined, odd()])];
    const spoil = (x) => (data.length < 10 || random.uniform() < share ? (fixed ?? odd()) : x);
    call.inputs[name] = { ...call.inputs[name], data: Array.from(data, spoil) };
  },
};

// Those that mostly get past the checks, and so into the kernels, are drawn more often.
const deep = ['linkedSize', 'hugeBesideZero', 'attribute', 'nearField', 'values'];
const lottery = [...Object.keys(mutations), ...deep, ...deep, 'linkedSize', 'values'];

/** Gives a tensor the elements that its shape and type need. One that is too large shrinks until it could broadcast. */
function settled({ type, dims, data }) {
  while (product(dims) > mostElements) dims = dims.with(dims.indexOf(Math.max(...dims)), 1);
  const whole = (x) => Math.trunc(Math.max(-(2 ** 63), Math.min(x || 0, 2 ** 63)));
  const element = (_, at) => (isFloat(type) ? Number : whole)(data[at % data.length] ?? 1);
  return { type, dims, data: Array.from({ length: product(dims) }, element) };
}

/** A changed copy of a call that is not packed, and the names of the changes. */
export function mutate(random, original) {
  const call = { ...original, inputs: { ...original.inputs }, attributes: { ...original.attributes } };
  const changes = Array.from({ length: random.pick([1, 1, 2, 2, 3]) }, () => random.pick(lottery));
  for (const change of changes) mutations[change](random, call);

  if (!('packed' in call.attributes)) {
    const packed = (call.attributes.packed = [...'qkvo'].filter(() => random.uniform() < 0.3).join(''));
    for (const name of packed.toUpperCase()) {
      const dims = call.inputs[name]?.dims;
      if (dims?.length === 4) reshape(call, name, [dims[0], dims[2], dims[1], dims[3]]);
    }
  }
  for (const [name, tensor] of Object.entries(call.inputs)) call.inputs[name] = settled(tensor);
  return { call, changes };
}
