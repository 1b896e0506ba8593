import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { renderReport } from '../../tune/report/index.js';
import { seeded } from '../support/random.js';
import { describeInBrowser, openPage, temporaryFolder } from '../web/browser.js';

const operators = ['GroupSoftmax', 'NystromAttn', 'BlockSparseAttn', 'SVDAttn', 'VQAttn'];
const grid = (size, cell) => Array.from({ length: size }, (_, i) => Array.from({ length: size }, (_, j) => cell(i, j)));

function siteResult(index, count = 40) {
  const { uniform } = seeded(index);
  const approximate = Array.from({ length: count - 1 }, (_, at) => {
    const groups = 16 << Math.floor(at / operators.length);
    const [cost, error] = [(groups / 12) * (1 + uniform()), (1 + 4 * uniform()) / groups];
    return { op: operators[at % operators.length], set: { groups }, heads: at % 7 ? undefined : [0, 2], cost, error };
  });
  const weights = () => grid(96, (i, j) => uniform() / (4 + Math.abs(i - j)));
  return {
    site: { index, node: `/layers.${index}/Softmax`, within: [], heads: 4, keyHeads: 4, channels: 32, causal: false },
    options: [{ op: 'FlashAttn', set: {}, cost: 120, error: 0 }, ...approximate],
    chosen: Math.min(11, count - 1),
    sensitivity: 0.31,
    maps: { head: 0, queries: 10_000, keys: 10_000, exact: weights(), approximate: weights() },
  };
}

const bare = {
  model: 'model.onnx',
  outcome: 'original',
  target: 'cpu',
  costUnit: 'ms',
  metric: 'relative',
  maxError: 0,
  error: 0,
  samples: { search: 1, heldOut: 0 },
  sites: [],
  notes: [],
  seconds: 0,
};

const full = {
  ...bare,
  outcome: 'approximate',
  maxError: 0.02,
  error: 0.0123,
  samples: { search: 6, heldOut: 2 },
  times: { original: 1500, exact: 600, tuned: 120 },
  attentionShare: { original: 0.98, tuned: 0.6 },
  sites: Array.from({ length: 30 }, (_, index) => siteResult(index)),
  notes: ['The budget was measured on the samples, and is no guarantee.'],
  seconds: 48,
};

const withSite = (changes) => ({ ...full, sites: [{ ...siteResult(0), ...changes }] });

describe('the report', () => {
  it('stays under 1.5 MB for 30 sites with 40 options and maps of noise', () => {
    assert.ok(Buffer.byteLength(renderReport(full)) < 1.5e6);
  });

  it('gives no time as the verdict for a target that was only counted', () => {
    const options = [8e9, 1e9].map((cost) => ({ op: 'FlashAttn', set: {}, cost, error: 0 }));
    const page = renderReport({ ...withSite({ options, chosen: 1 }), target: 'cuda', costUnit: 'multiply-adds' });
    assert.match(page, /<h1>Tuned for cuda by counted work/);
    assert.match(page, /not on cuda/);
    assert.match(page, /<td>1B<\/td>\s*<td>8×/);
  });
});

/** Opens the report as a file, and fails if it then logs anything, asks for anything or is wider than the screen. */
async function inReport(result, check) {
  const path = join(temporaryFolder(), 'report.html');
  writeFileSync(path, renderReport(result));
  const [url, page, events] = [pathToFileURL(path).href, await openPage('about:blank'), []];
  page.on('console', (message) => events.push(message.text()));
  page.on('request', (request) => request.url().startsWith('data:') || events.push(request.url()));
  await page.goto(url);
  await check(page);
  await page.setViewportSize({ width: 340, height: 700 });
  await page.locator('details').evaluateAll((all) => all.forEach((details) => (details.open = true)));
  assert.ok((await page.evaluate('document.documentElement.scrollWidth')) <= 340);
  await page.finish();
  assert.deepEqual(events, [url]);
}

describeInBrowser('the report in a browser', () => {
  it('shows the verdict, the notes, the figures and every option', () =>
    inReport({ ...full, stoppedBy: 'time limit' }, async (page) => {
      assert.equal(await page.innerText('h1'), '12.5× as fast, with approximate attention');
      assert.match(await page.innerText('.notes'), /time limit.*no guarantee/s);
      const figures = await page.locator('.bar b').allInnerTexts();
      assert.deepEqual(figures, ['1.5 s', '600 ms', '120 ms', '0', '0.0123', '0.02', '98%', '60%']);
      assert.equal(await page.locator('.point').count(), 30 * 40);
      assert.equal(await page.locator('#site-3 .point path').count(), 6);
      assert.match(await page.locator('#site-3 .point:has(.ring)').textContent(), /GroupSoftmax groups=64/);
      const fills = await page.locator('.point').evaluateAll((all) => all.map((point) => point.getAttribute('fill')));
      assert.equal(new Set(fills).size, 1 + operators.length);
    }));

  it('puts faster options to the right, and worse ones higher', () => {
    const options = [0, 0.001, 0.1].map((error, at) => ({ op: 'Op', set: {}, cost: 100 / 4 ** at, error }));
    return inReport(withSite({ options, chosen: undefined }), async (page) => {
      const [a, b, c] = await Promise.all((await page.locator('.point').all()).map((point) => point.boundingBox()));
      assert.ok(a.x < b.x && b.x < c.x && a.y > b.y && b.y > c.y);
    });
  });

  it('draws both maps on one colour scale', () => {
    const [exact, approximate] = [grid(2, (i, j) => [0.2, 0.8][j]), grid(2, (i, j) => [0.2, 0.4][j])];
    return inReport(withSite({ maps: { head: 0, queries: 2, keys: 2, exact, approximate } }), async (page) => {
      const [first, second] = await page.locator('.maps img').evaluateAll((images) =>
        images.map((image) => {
          const canvas = new OffscreenCanvas(2, 2).getContext('2d');
          canvas.drawImage(image, 0, 0);
          const { data } = canvas.getImageData(0, 0, 2, 1);
          return [0, 4].map((at) => data[at] + data[at + 1] + data[at + 2]);
        }),
      );
      assert.equal(first[0], second[0]);
      assert.ok(second[0] < second[1] && second[1] < first[1]);
    });
  });

  it('shows hostile names as text', async () => {
    const named = (name) => ({
      ...withSite({
        site: { ...siteResult(0).site, node: name, within: [name], heads: name, channels: name },
        options: [{ op: name, set: { [name]: name }, cost: 1, error: 0 }],
        chosen: 0,
      }),
      model: name,
      metric: name,
      notes: [name],
    });
    const outline = (page) =>
      page.locator('*').evaluateAll((all) => all.map((element) => [element.tagName, ...element.getAttributeNames()]));
    let harmless;
    await inReport(named('x'), async (page) => (harmless = await outline(page)));
    const name = `'" onclick="ran=1"></title></svg><script>ran=1</script><img src=x onerror=ran=1>&lt;${'w'.repeat(200)}<!--`;
    await inReport(named(`${name}\u202e`), async (page) => {
      assert.deepEqual(await outline(page), harmless);
      assert.equal(await page.evaluate('globalThis.ran'), undefined);
      assert.equal(await page.textContent('.notes li'), `${name}\ufffd`);
    });
  });

  const zeros = grid(3, () => 0);
  const awkward = {
    'no sites and no optional field': bare,
    'no times': { ...bare, outcome: 'exact' },
    'a site that was not screened': { ...bare, sites: [{ site: siteResult(0).site, options: [] }] },
    'only zeros': {
      ...withSite({
        options: [{ op: 'FlashAttn', set: {}, cost: 0, error: 0 }],
        chosen: 0,
        maps: { head: 0, queries: 3, keys: 3, exact: zeros, approximate: zeros },
      }),
      times: { original: 0, exact: 0, tuned: 0 },
      attentionShare: { original: 0, tuned: 0 },
    },
    'errors that are not finite': withSite({
      options: [0, NaN, Infinity, 1e30].map((error) => ({ op: 'Op', set: {}, cost: 1, error })),
      chosen: 0,
    }),
  };
  for (const [title, result] of Object.entries(awkward)) {
    it(`handles ${title}`, () =>
      inReport(result, async (page) => {
        assert.ok(await page.isVisible('h1'));
        const markup = (await page.content()).replace(/base64,[^"]*/g, '');
        assert.doesNotMatch(markup, /NaN|undefined|Infinity|false/);
      }));
  }
});
