import assert from 'node:assert/strict';
import { inspect } from '../../index.js';
import { demoModel, demoWindows, imputationError } from '../../models/demo/index.js';
import { errorsOfInterpolation, errorsWith, errorsWithMeanOfV, windows } from '../../scripts/train-demo/errors.js';
import { withKernels } from '../support/backends.js';
import { assertClose, run } from '../support/run.js';

describe('the demo', () => {
  it('has four different windows, the same each time, with a fifth of the steps hidden', () => {
    assert.equal(new Set(windows.map(({ truth }) => `${truth.data}`)).size, 4);
    assert.deepEqual(demoWindows('unseen'), windows.slice(2));
    for (const { series, truth } of windows) {
      assert.deepEqual(series.dims, [1, 10_000, 1]);
      assert.ok(truth.data.every((value) => value > 0));
      const changed = series.data.filter((value, step) => value !== truth.data[step]);
      assert.deepEqual([...changed], Array(166 * 12).fill(-1));
    }
  });

  it('refuses windows that do not fit', () => {
    for (const steps of [0, 59, 100.5, 20_001]) assert.throws(() => demoWindows('tuning', steps), /60 to 20000 steps/);
    assert.throws(() => imputationError([1, 2], windows[0]), /10000 steps, but 2/);
  });

  it('counts only hidden steps in the error', () => {
    const { series, truth } = windows[0];
    const imputed = truth.data.map((value, step) => value + (series.data[step] < 0 ? 0.5 : 9));
    assert.ok(Math.abs(imputationError(imputed, windows[0]) - 0.25) < 1e-6);
  });

  it('is dense by default, and the same with the exact kernel', async () => {
    const [dense, [{ series }]] = [await demoModel(), demoWindows('tuning', 600)];
    assert.deepEqual(
      inspect(dense).sites.map((site) => site.spelling),
      Array(4).fill('unfused'),
    );
    const exact = await run(await demoModel({ op: 'FlashAttn' }), { series }, withKernels);
    assertClose(exact.imputed, (await run(dense, { series })).imputed, 1e-5);
  });

  describe('at 10,000 steps that training never saw', function () {
    this.timeout(300_000);
    let exact;
    before(async () => (exact = await errorsWith('FlashAttn')));

    function assertRatios(errors, holds) {
      const ratios = errors.map((error, index) => error / exact[index]);
      assert.ok(ratios.every(holds), `the errors are ${ratios} times those with exact attention`);
    }

    it('has at most half the error of linear interpolation', () => {
      assertRatios(errorsOfInterpolation(), (ratio) => ratio >= 2);
    });

    it('has at least twice the error with attention replaced by the mean of V', async () => {
      assertRatios(await errorsWithMeanOfV(), (ratio) => ratio >= 2);
    });

    it('keeps its error within 3% with 256 groups of keys', async () => {
      assertRatios(await errorsWith('GroupSoftmax', { groups: 256 }), (ratio) => ratio <= 1.03);
    });
  });
});
