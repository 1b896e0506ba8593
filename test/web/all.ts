// Every test that needs the browser, as one file. `npm test` runs two files at a time, and these must share a process:
// they share Chromium and its compiled shaders, and close it once.
import { readdirSync } from 'node:fs';

const here = readdirSync(new URL('.', import.meta.url)).filter((name) => name.endsWith('.test.ts'));
for (const name of [...here.sort(), '../tune/report.test.ts']) await import(`./${name}`);
