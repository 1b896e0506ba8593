// One node as an untrusted file may hold it, with none of the checks of `callOperator` and no portable body.
import * as ort from 'onnxruntime-node';
import { ModelBuilder } from '../../builder/index.js';
import { AttributeType } from '../../builder/onnx/proto.js';
import { mapValues } from '../../common/records.js';
import { domain } from '../../ops/core/definition.js';
import { toOrt } from '../support/run.js';

const wideInteger = ([name, x]) => ({
  name,
  type: AttributeType.INT,
  i: { low: Number(BigInt.asIntN(32, x)), high: Number(x >> 32n) },
});

/**
 * `inputs` are by name, and those that the operator lacks come last. `attributes` are as for the builder, or bigints.
 * `outputs` has the type of each, or undefined for one without a name.
 */
function encode({ operator, inputs, attributes = {}, outputs = [inputs.Q.type] }) {
  const b = new ModelBuilder();
  const wide = Object.entries(attributes).filter(([, value]) => typeof value === 'bigint');
  const values = b.node({
    opType: operator.name,
    domain,
    inputs: [...new Set([...operator.inputs, ...Object.keys(inputs)])].map(
      (name) => inputs[name] && b.input(name, inputs[name].type, undefined),
    ),
    attributes: mapValues(attributes, (value) => (typeof value === 'bigint' ? undefined : value)),
    outputs: outputs.map((type) => type ?? 'float32'),
  });
  const [node] = b.nodes;
  node.attribute.push(...wide.map(wideInteger));
  outputs.forEach((type, at) => (type ? b.output(`output${at}`, values[at]) : (node.output[at] = '')));
  return b.finish().encode();
}

/** Gives ORT's own tensors, as a list. */
export async function runRaw(call, options) {
  const session = await ort.InferenceSession.create(encode(call), { logSeverityLevel: 4, ...options });
  try {
    return Object.values(await session.run(mapValues(call.inputs, toOrt)));
  } finally {
    await session.release();
  }
}
