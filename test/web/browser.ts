// One headless Chromium for all browser tests, with pages that Vite builds and serves on loopback.
import assert from 'node:assert/strict';
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, preview } from 'vite';

// Mocha loads a test without a top-level await through require(), which would make a second copy of this module.
const { chromium } = await import('playwright-core');

export const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

const onPath = (name) => (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, name));
const executablePath =
  process.env.ATTNPACK_CHROMIUM || ['chromium', 'chromium-browser', 'google-chrome'].flatMap(onPath).find(existsSync);

const args = [
  '--enable-unsafe-webgpu',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--no-first-run',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  // On a busy machine, a software adapter looks like a hung GPU.
  '--disable-gpu-watchdog',
];

/** A software adapter takes seconds to compile each shader. */
const timeout = 600_000;

let browser;
const cleanUps = [];

after(async () => {
  await (await browser)?.close();
  for (const cleanUp of cleanUps.reverse()) await cleanUp();
});

if (!executablePath) {
  const remedy = 'Install the system package chromium (sudo apt-get install chromium), or set ATTNPACK_CHROMIUM.';
  process.once('exit', () => console.error(`\nThe browser tests were SKIPPED: Chromium is missing. ${remedy}`));
}

/** Registers the suites of `define`, as skipped ones where there is no Chromium. */
export function describeInBrowser(title, define) {
  if (executablePath)
    describe(title, function () {
      this.timeout(timeout);
      define();
    });
  else describe.skip(`${title} (needs the system package chromium)`, define);
}

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'attnpack-web-'));
  cleanUps.push(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A copy of one of `apps/` outside the project, which has attnpack and these other packages installed. */
export function installApp(name, packages) {
  const root = temporaryFolder();
  cpSync(inProject(`test/web/apps/${name}`), root, { recursive: true });
  for (const [dependency, folder] of Object.entries({ attnpack: '', ...packages })) {
    mkdirSync(dirname(join(root, 'node_modules', dependency)), { recursive: true });
    symlinkSync(inProject(folder), join(root, 'node_modules', dependency), 'junction');
  }
  return root;
}

/** Builds an application for production, and gives its address. */
export async function serveApp(root) {
  const config = { root, logLevel: 'error', build: { outDir: temporaryFolder(), reportCompressedSize: false } };
  await build(config);
  const server = await preview({ ...config, appType: 'mpa', preview: { host: '127.0.0.1', port: 0 } });
  cleanUps.push(() => server.close());
  return server.resolvedUrls.local[0];
}

/** A page's faults are what it threw, and requests beyond its own server. `page.finish()` closes it and checks. */
export async function openPage(url, prepare) {
  browser ??= chromium.launch({ executablePath, args });
  const page = await (await browser).newPage({ viewport: { width: 1200, height: 900 } });
  page.setDefaultTimeout(timeout);
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('request', (request) => {
    const isOwn = new URL(request.url()).origin === new URL(url).origin && request.method() === 'GET';
    if (!isOwn) faults.push(`${request.method()} ${request.url()}`);
  });
  // tsx wraps named functions in this, also those that are sent to the page.
  await page.addInitScript('globalThis.__name = (f) => f');
  if (prepare) await page.addInitScript(prepare);
  await page.goto(url);
  const assertNoFaults = () => assert.deepEqual(faults.splice(0), []);
  return Object.assign(page, { assertNoFaults, finish: () => page.close().then(assertNoFaults) });
}
