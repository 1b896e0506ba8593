// One session of stock ORT in a process of its own, whose memory is therefore the session's. It is plain JavaScript,
// as a loader would take longer to start than the runs do.
import { readFileSync, writeFileSync } from 'node:fs';

const { runtime, path, shapes, options } = JSON.parse(process.argv[2]);

// WebAssembly's memory is its heap, which never shrinks. The process's own varies with what the compiler leaves behind.
let heap;
WebAssembly.Memory = new Proxy(WebAssembly.Memory, {
  construct: (Memory, [limits]) => (heap = new Memory(limits)),
});

const ort = await import(runtime === 'native' ? 'onnxruntime-node' : 'onnxruntime-web');
if (runtime !== 'native') ort.env.wasm.numThreads = 1;

const bytes = (field) => 1024 * RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync('/proc/self/status', 'utf8'))[1];

function feed(name) {
  const dims = shapes[name] ?? shapes.past;
  const length = dims.reduce((count, size) => count * size);
  if (name === 'attention_mask') return new ort.Tensor('int64', new BigInt64Array(length).fill(1n), dims);
  const data = new Float32Array(length).map((_, at) => Math.sin(at * at));
  return new ort.Tensor('float32', data, dims);
}

const model = readFileSync(path);
globalThis.gc();
writeFileSync('/proc/self/clear_refs', '5');
const before = bytes('VmRSS');
const session = await ort.InferenceSession.create(model, options);
const feeds = Object.fromEntries(session.inputNames.map((name) => [name, feed(name)]));
for (let run = 0; run < 2; run++) {
  globalThis.gc(); // Garbage would count by chance.
  await session.run(feeds);
}

process.on('message', async () => {
  await session.run(feeds);
  process.send('done');
});
process.send(runtime === 'native' ? bytes('VmHWM') - before : heap.buffer.byteLength);
