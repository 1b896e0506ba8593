import assert from 'node:assert/strict';
import { kernelsIn, shortcomings } from '../../scripts/cuda/findings.js';

describe('the report on the kernels', () => {
  it('reads ptxas and the PTX', () => {
    const symbol = '_ZN8attnpack4cuda3sumEPf';
    const entry = (sm, spilled, more) => `ptxas info    : Compiling entry function '${symbol}' for 'sm_${sm}'
      ptxas info    : Function properties for ${symbol}
          24 bytes stack frame, ${spilled} bytes spill stores, 4 bytes spill loads
      ptxas info    : Used 40 registers, used 1 barriers${more}\n`;
    const ptx = (sm, own) => `.target sm_${sm}\n.entry ${symbol}(\n) { ${own} }\n.entry other() { mma.sync.aligned }`;
    const common = { symbol, name: 'sum', registers: 40, stack: 24 };
    assert.deepEqual(
      kernelsIn(entry(75, 8, '') + entry(80, 0, ', 256 bytes smem'), [ptx(80, 'mma.sync.aligned'), ptx(75, 'ret')]),
      [
        { ...common, architecture: 75, shared: 0, spilled: 8, usesTensorCores: false },
        { ...common, architecture: 80, shared: 256, spilled: 0, usesTensorCores: true },
      ],
    );
  });

  it('objects to a spill, to float16 without tensor cores, and to a missing kernel', () => {
    const [first, ...others] = [
      'HalfProducts<64>',
      'HalfProducts<128>',
      'FloatProducts<64, 64>',
      'FloatProducts<64, 128>',
    ].map((products) => ({
      name: `attention::attendTile<attention::${products}, attention::KeyWalk>`,
      spilled: 0,
      usesTensorCores: products.startsWith('Half'),
    }));
    assert.deepEqual(shortcomings([first, ...others]), []);
    assert.match(shortcomings([{ ...first, spilled: 4 }, ...others]).join(), /spills 4 bytes/);
    assert.match(shortcomings([{ ...first, usesTensorCores: false }, ...others]).join(), /no tensor-core/);
    assert.match(shortcomings(others).join(), /no attention kernel/);
  });
});
