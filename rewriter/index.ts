export { inspect, type Inspection, type SiteReport } from './inspect.js';
export { rewrite, type RewriteOptions, type Rewritten } from './rewrite.js';
export type { Skipped } from './site.js';
