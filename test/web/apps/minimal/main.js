import * as ort from 'onnxruntime-web/webgpu';
import { register, report } from 'attnpack/web';

await register(ort);
const session = await ort.InferenceSession.create('/fast.onnx', { executionProviders: ['attnpack'] });
const x = new ort.Tensor('float32', [1, 0, 0, 1], [1, 1, 2, 2]);
const { O } = await session.run({ Q: x, K: x, V: x });
document.querySelector('output').value = JSON.stringify({ data: [...O.data], report: report(session) });
