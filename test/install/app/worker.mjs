// Runs the models that its parent sends, on the attnpack and onnxruntime-node of the folder that it is copied to.
import * as ort from 'onnxruntime-node';
import { register } from 'attnpack/node';

const mapValues = (object, change) => Object.fromEntries(Object.entries(object).map(([k, v]) => [k, change(v)]));

async function run({ model, feeds, provider }) {
  if (provider === 'attnpack') await register(ort);
  const options = { executionProviders: [provider], intraOpNumThreads: 2, logSeverityLevel: 4 };
  const session = await ort.InferenceSession.create(model, options);
  try {
    const outputs = await session.run(mapValues(feeds, ({ type, data, dims }) => new ort.Tensor(type, data, dims)));
    return mapValues(outputs, ({ type, data, dims }) => ({ type, data, dims }));
  } finally {
    await session.release();
  }
}

process.on('message', (request) =>
  run(request).then(
    (outputs) => process.send({ outputs }),
    ({ message }) => process.send({ failure: message }),
  ),
);
