import { existsSync, readFileSync } from 'node:fs';
import * as ort from 'onnxruntime-node';
import { isOurs } from '../../ops/core/format.js';
import { kernelOperators, withCacheName } from '../../ops/kernels.js';
import { register } from '../../runtime/node/index.js';
import { run } from './run.js';

await register(ort);

/** Whether the CPU is known to have what the int8 path needs. */
export const hasVnni = existsSync('/proc/cpuinfo') && readFileSync('/proc/cpuinfo', 'utf8').includes('avx512_vnni');

export const withKernels = { executionProviders: ['attnpack'] };

const withKernel = [...kernelOperators.map(({ name }) => name), withCacheName];

/** Without the portable bodies of the operators that have kernels, a model can run on nothing but the kernels. */
export function withoutBodies(model) {
  const stripped = model.clone();
  stripped.proto.functions = stripped.proto.functions.filter(
    (body) => !isOurs(body) || !withKernel.includes(body.name),
  );
  return stripped;
}

export const portable = { name: 'the portable bodies', run: (model, feeds) => run(model, feeds) };

/** The CPU kernels, for one instruction set or the best. */
export function cpu(isa, threads = 2) {
  return {
    name: `the CPU kernels${isa ? ` for ${isa}` : ''}`,
    async run(model, feeds) {
      if (isa) process.env.ATTNPACK_ISA = isa;
      try {
        return await run(withoutBodies(model), feeds, { ...withKernels, intraOpNumThreads: threads });
      } finally {
        delete process.env.ATTNPACK_ISA;
      }
    },
  };
}
