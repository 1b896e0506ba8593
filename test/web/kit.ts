// The Node side of apps/kit.
import { Model } from '../../index.js';
import { fromOrt, toOrt } from '../support/run.js';
import { inProject, openPage, serveApp } from './browser.js';
import { attentionOnly } from './models.js';

let address, sharedPage;

export const stockWebGpu = { executionProviders: ['webgpu'] };

const isTensor = (x) => x?.type && x.dims && x.data;
const isPlain = (x) => x && Object.getPrototypeOf(x) === Object.prototype;

function mapDeep(x, change) {
  if (isTensor(x) || x instanceof Model) return change(x);
  if (Array.isArray(x)) return x.map((item) => mapDeep(item, change));
  return isPlain(x) ? Object.fromEntries(Object.entries(x).map(([k, v]) => [k, mapDeep(v, change)])) : x;
}

function toBytes(x) {
  if (x instanceof Model) return new Uint8Array(x.encode());
  return { type: x.type, dims: x.dims, data: new Uint8Array(toOrt(x).data.buffer) };
}

/**
 * Gives the enclosing suite a page. `inPage(action, data)` calls `action(kit, data)` there; models and tensors cross
 * as bytes. Shaders are slow to compile, so suites share a page in which a session keeps the device alive, unless they
 * ask for their `own`.
 */
export function useKit({ own = false, prepare } = {}) {
  let page;
  const inPage = async (action, data) => {
    const call = ([source, sent]) => (0, eval)(source)(globalThis.kit, sent);
    return mapDeep(await page.evaluate(call, [`(${action})`, mapDeep(data, toBytes)]), fromOrt);
  };
  before(async () => {
    page = own ? undefined : sharedPage;
    if (page) return;
    page = await openPage(await (address ??= serveApp(inProject('test/web/apps/kit'))), prepare);
    await page.waitForFunction('globalThis.kit');
    if (own) return;
    await inPage(async ({ open }, model) => void (await open(model)), attentionOnly());
    sharedPage = page;
  });
  after(() => (own ? page?.finish() : page?.assertNoFaults()));

  /** The outputs and the number of readbacks for each set of feeds, and the session's report. */
  const runEach = (model, feedsList, options = {}) =>
    inPage((kit, job) => kit.runEach(job), { model, feedsList, options });
  return { inPage, runEach };
}
