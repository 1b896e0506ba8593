import assert from 'node:assert/strict';
import { zipSync } from 'fflate';
import { loadWeights } from '../../models/weights.js';
import { npy, safetensors, scratchFolder } from '../support/files.js';

const one = (dtype, data, shape = [2]) =>
  safetensors({ w: { dtype, shape, data_offsets: [0, data.byteLength] } }, data);

describe('loadWeights', () => {
  const { write } = scratchFolder();
  const load = (bytes) => loadWeights(write('weights', bytes));

  it('reads every float type of safetensors, and .npz', async () => {
    const files = [
      one('F32', Float32Array.of(1, -2.5)),
      one('F64', Float64Array.of(1, -2.5)),
      one('F16', Uint16Array.of(0x3c00, 0xc100)),
      one('BF16', Uint16Array.of(0x3f80, 0xc020)),
      zipSync({ 'w.npy': npy('<f4', '2,', Float32Array.of(1, -2.5)) }),
    ];
    for (const bytes of files) assert.deepEqual([...(await load(bytes))('w', [2]).data], [1, -2.5]);
  });

  it('names the weight that is missing, misshapen or cut short', async () => {
    const bytes = one('F32', Float32Array.of(1, 2));
    const weights = await load(bytes);
    assert.throws(() => weights('v', [2]), /weight "v": there is none; the file has "w"/);
    assert.throws(() => weights('w', [1, 2]), /weight "w": expected floats of shape \[1, 2\], found float32 \[2\]/);
    const [short, integers] = [await load(bytes.subarray(0, -1)), await load(one('I32', Int32Array.of(1, 2)))];
    assert.throws(() => short('w', [2]), /weight "w": it is truncated/);
    assert.throws(() => integers('w', [2]), /it is I32/);
  });

  it('says what is wrong with the file', async () => {
    await assert.rejects(load(Buffer.from('<html>Not found</html>')), /neither a safetensors nor a .npz/);
    await assert.rejects(load(one('F32', Float32Array.of(1, 2)).subarray(0, 20)), /truncated inside its header/);
  });
});
