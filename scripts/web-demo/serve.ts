// npm run demo:web: builds the demo page and serves it on loopback. PORT chooses the port; 0 takes any free one.
import { fileURLToPath } from 'node:url';
import { build, type InlineConfig, preview } from 'vite';

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

const config: InlineConfig = {
  root: here('page'),
  logLevel: 'error',
  build: { outDir: here('../../.cache/web-demo'), emptyOutDir: true, reportCompressedSize: false },
  preview: { host: '127.0.0.1', port: Number(process.env.PORT || 4173) },
};

await build(config);
const server = await preview(config);
console.log(`The demo is at ${server.resolvedUrls!.local[0]} (Ctrl+C stops it)`);
