// Run by mutants.test.ts, since a sanitizer's report ends the process. Usage: mutant.ts <library>
import { GroupSoftmax } from '../../index.js';
import { padding, qkv } from '../ops/cases/shared.js';
import { referenceOf, runOn } from '../ops/harness.js';
import { seeded } from '../support/random.js';
import { assertClose } from '../support/run.js';
import { emulated } from './backend.js';

const call = {
  inputs: { ...qkv(seeded(0), { batch: 2, heads: 1, queries: 300 }), mask: padding([290, -170], 300) },
  attributes: { groups: 4 },
};
assertClose(
  await runOn(emulated({ library: process.argv[2] }), GroupSoftmax, call),
  referenceOf(GroupSoftmax, call),
  1e-5,
);
console.log('conforms');
