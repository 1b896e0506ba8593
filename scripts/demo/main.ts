// npm start
import { showExactRewrite } from './ocr.js';
import { showTuning } from './tuning.js';

await showExactRewrite();
console.log();
await showTuning();
