import { FlashAttn } from '../../index.js';
import { cpu, portable } from '../support/backends.js';
import { seeded } from '../support/random.js';
import { qkv } from './cases/shared.js';
import { describeConformance, runOn } from './harness.js';

describeConformance(portable);

for (const isa of ['baseline', 'avx2', 'avx512']) {
  const backend = cpu(isa);
  const prepare = (suite) =>
    runOn(backend, FlashAttn, { inputs: qkv(seeded(0), { queries: 1 }) }).catch((error) => {
      if (!error.message.includes('not supported by this CPU')) throw error;
      suite.skip();
    });
  // The functions over the kernels need only one instruction set, and every CPU has this one.
  describeConformance({ ...backend, prepare, functionShare: isa === 'baseline' ? 1 : 0 });
}
