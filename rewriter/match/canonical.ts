// Turns matched attention into a site.
import { readsOnlyShape } from '../../builder/graph/dead-code.js';
import { numberAttribute } from '../../builder/onnx/attributes.js';
import type { ElementType } from '../../builder/onnx/element-type.js';
import { type GraphProto, type NodeProto, opName, subgraphsOf } from '../../builder/onnx/proto.js';
import type { Inference } from '../../builder/shapes/inference.js';
import { subtract, type Sym } from '../../builder/shapes/symbolic.js';
import { horizons } from '../../common/limits.js';
import { elementTypes } from '../../ops/core/call.js';
import { type Axes, factorsOf, hasRole, type Role, roleOf } from '../layout/axes.js';
import { totalSize } from '../layout/relayout.js';
import { reachOf, traitsOf } from '../mask/describe.js';
import { type Masking, structureOf } from '../mask/structure.js';
import { mapLeaves, number, score, type Term } from '../mask/term.js';
import { Tracer } from '../mask/tracer.js';
import { attempt, Refusal, refuse } from '../refusal.js';
import type { Site } from '../site.js';
import { type Logit, readLogit } from './logit.js';
import { type Arranged, chooseOutput, chooseSource, rivalSizes, traceOperand } from './operands.js';
import { type Placed, readValueProduct, type ValueProduct } from './products.js';
import { addendAxes, type Scores, traceScores } from './scores.js';
import type { Softmax } from './softmax.js';
import { follow, walk } from './walk.js';
import { readWeights, type WeightPath, type Weights } from './weights.js';
import { connect, type Wiring } from './wiring.js';

interface Match {
  values: ValueProduct;
  weights: Weights;
  scores: Scores;
}

/** The site whose weights reach `product` on this side by this path. Throws a Refusal for a near miss. */
export function readSite(inference: Inference, product: NodeProto, side: number, path: WeightPath): Site {
  const match = (heads?: number): Match => {
    const values = readValueProduct(inference, product, side, heads);
    const weights = readWeights(inference, path, values.weights.axes);
    return { values, weights, scores: traceScores(inference, path.softmax.logits, weights.axes) };
  };
  const first = match();
  const heads = headsSeenIn(inference, first);
  const { values, weights, scores } = heads ? match(heads) : first;

  const frame: Axes = [...values.output.axes, factorsOf(values.V.axes, 'j')];
  const sizeOf = (role: Role, axes = frame): Sym => totalSize(factorsOf(axes, role));
  const all = (...roles: Role[]): Axes => roles.map((role) => factorsOf(frame, role));
  const keys = totalSize(factorsOf(scores.K.axes, 'j'));

  const K = chooseSource(traceOperand(inference, scores.K), 'j', [...all('j'), factorsOf(scores.K.axes, 'd')]);
  const unscaled = traceOperand(inference, values.V).filter(({ scale }) => scale === 1);
  const V = chooseSource(unscaled, 'j', all('j', 'd'));
  const batch = hasRole([...K.axes, ...V.axes], 'b') ? [] : all('b');
  const queryAxes = [...batch, ...all('h', 'i'), factorsOf(scores.Q.axes, 'd')];
  const Q = chooseSource(traceOperand(inference, scores.Q), 'i', queryAxes);
  const output = chooseOutput(inference, values.output);
  const queries = sizeOf('i', Q.target);

  const tracer = new Tracer(inference, queries, keys);
  const { logit, masking, unscored } = readMasking(tracer, scores, weights, path.softmax);
  const reach = masking.band && reachOf(masking.band, subtract(keys, queries));
  const scale = Math.fround(logit.scale * Q.scale * K.scale);
  if (!scale || !Number.isFinite(scale)) refuse(`its scores are scaled by ${scale}`);

  const types = typesOf(inference, [Q, K, V], product);
  // The operands come first: they are computed anyway, whereas reading the scores' shape would keep those alive.
  const near = [Q.name, K.name, V.name, ...scores.steps.flatMap(({ node }) => node.input), ...product.input];
  const [{ queryFactors }, { perEntry }] = [logit, tracer];
  const rivals = rivalSizes(inference, Q, [K.axes, V.axes, ...addendAxes(inference, scores)]);
  const wiring: Wiring = {
    inference,
    Q,
    K,
    V,
    output,
    ...types,
    queryFactors,
    masking,
    unscored,
    reach,
    perEntry,
    near,
    rivals,
  };
  return {
    inference,
    node: path.softmax.node,
    spelling: 'unfused',
    type: types.type,
    sizes: {
      heads: sizeOf('h'),
      keyHeads: sizeOf('h', K.target),
      valueHeads: sizeOf('h', V.target),
      queries,
      keys,
      channels: sizeOf('d', K.target),
      valueChannels: sizeOf('d'),
    },
    traits: traitsOf(masking, reach),
    cache: continuesCache(inference, K),
    keepsWeights: isReadElsewhere(inference, path, product),
    attributes: {
      scale,
      softcap: logit.softcap,
      mask_value: masking.value,
      mask_mode: masking.mode,
      empty_rows: weights.zeroesNaN || weights.keptIf.length ? 'zero' : 'nan',
      packed: [Q, K, V, output].map(({ packed }, at) => (packed ? 'qkvo'[at] : '')).join(''),
      causal: Number(reach?.right === 0),
      left_window: reach?.left ?? -1,
      right_window: reach?.right || -1,
      self_attention: Number(inference.same(queries, keys)),
    },
    replaces: inference.producer(output.name)!,
    connect: (b, attend) => connect(wiring, b, attend),
  };
}

/** Where the products merge batch and heads into one axis, a view of Q or the scores may still have them apart. */
function headsSeenIn(inference: Inference, { values, scores }: Match): number | undefined {
  if (values.weights.axes.length !== 3) return undefined;
  const views = [...scores.steps, ...traceOperand(inference, scores.Q)].map(({ axes }) => axes);
  const leading = views.map((axes) => axes.flat().filter((factor) => 'bh'.includes(roleOf(factor))));
  const inner = leading.find((factors) => factors.some(({ split }) => split))?.at(-1)?.size;
  return typeof inner === 'number' ? inner : undefined;
}

/** Prefers the reading that sees how the mask is built, and else takes its tensors as they are. */
function readMasking(
  tracer: Tracer,
  scores: Scores,
  weights: Weights,
  softmax: Softmax,
): { logit: Logit; masking: Masking; unscored?: Term } {
  const opaque = tracer.opaque.bind(tracer);
  const read = (term: typeof opaque): { logit: Logit; masking: Masking } => {
    const logit = readLogit(tracer.inference, scores, weights, { term, opaque });
    return { logit, masking: structureOf(logit.formula) ?? refuse('its mask is not one band') };
  };
  const traced = attempt(() => read(tracer.traced.bind(tracer)));
  const reading = traced instanceof Refusal ? read(opaque) : traced;
  if (!softmax.roundsSum || reading.logit.formula === score) return reading;
  const { formula } = readLogit(tracer.inference, scores, weights, { term: opaque, opaque });
  return { ...reading, unscored: mapLeaves(formula, (leaf) => (leaf === score ? number(0) : leaf)) };
}

function typesOf(
  inference: Inference,
  operands: Arranged[],
  product: NodeProto,
): { type: ElementType; outputType: ElementType } {
  const types = [...operands.map(({ name }) => name), product.output[0]].map((name) => inference.facts(name).type);
  for (const type of types) {
    if (!type || !elementTypes.includes(type))
      refuse(`its element type is ${type ?? 'unknown'}, not float32 or float16`);
  }
  return { type: types.includes('float32') ? 'float32' : 'float16', outputType: types[3]! };
}

function continuesCache(inference: Inference, K: Placed, entered = new Set<NodeProto>()): boolean {
  const isInput = (name: string): boolean => {
    const source = follow(name, (at) => {
      const node = inference.producer(at);
      return node && (node.input.length === 1 || opName(node) === 'Gather') ? node.input[0] : undefined;
    });
    return !inference.producer(source) && !inference.isWeight(source);
  };
  return traceOperand(inference, K).some(({ name, axes }) => {
    const node = inference.producer(name);
    if (node && opName(node) === 'If') {
      if (entered.has(node) || entered.add(node).size > horizons.walk) return false;
      const result = (branch: GraphProto): Placed => ({ name: branch.output[node.output.indexOf(name)]?.name, axes });
      return subgraphsOf(node).some((branch) => continuesCache(inference.inner.get(branch)!, result(branch), entered));
    }
    if (!node || !isInput(node.input[0] ?? '')) return false;
    if (opName(node) === 'Concat') return hasRole([axes.at(numberAttribute(node, 'axis') ?? 0) ?? []], 'j');
    return /Scatter/.test(node.opType);
  });
}

function isReadElsewhere({ graph }: Inference, { softmax, hops }: WeightPath, product: NodeProto): boolean {
  const own = [product, ...hops.map(({ node }) => node)];
  // Tests of the weights that serve only as conditions on the path go with it.
  const isTest = (node: NodeProto): boolean => /^(IsNaN|IsInf|Less|Greater|And|Cast)$/.test(opName(node));
  const others = ({ output: [name] }: NodeProto): NodeProto[] =>
    graph.consumers(name).filter((node) => !own.includes(node) && !readsOnlyShape(node));
  return walk([softmax.node, ...own.slice(1)], (node) => others(node).filter(isTest)).some(
    (node) => graph.isOutput(node.output[0]) || !others(node).every(isTest),
  );
}
