import { describeConformance } from '../ops/harness.js';
import { cuda, emulatorFolder } from './backend.js';

const shares = emulatorFolder && !process.env.ATTNPACK_ALL_CASES ? { share: 0.3, functionShare: 0.25 } : {};

describeConformance({ ...cuda, ...shares, types: ['float32', 'float16'] });
