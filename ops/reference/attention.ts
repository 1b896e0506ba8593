// The files in test/compatibility are never edited, and freeze.ts there imports this path. Other code uses shared/.
export { at } from '../shared/reference/attention.js';
