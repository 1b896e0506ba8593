import * as ort from 'onnxruntime-web';
import { register, report } from 'attnpack/web';

const toTensor = ({ type, data, dims }) => new ort.Tensor(type, type === 'int64' ? data.map(BigInt) : data, dims);
const fromTensor = ({ type, data, dims }) => ({ type, dims, data: Array.from(data, Number) });
const mapValues = (record, change) => Object.fromEntries(Object.entries(record).map(([key, x]) => [key, change(x)]));

globalThis.version = ort.env.versions.web;

globalThis.runModel = async (base64, inputs, provider) => {
  await register(ort);
  const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
  const session = await ort.InferenceSession.create(bytes, { executionProviders: [provider] });
  const outputs = mapValues(await session.run(mapValues(inputs, toTensor)), fromTensor);
  const how = provider === 'attnpack' ? report(session) : undefined;
  await session.release();
  return { outputs, how };
};
