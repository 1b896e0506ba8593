import assert from 'node:assert/strict';
import { rewrite } from '../../index.js';
import { Runtime } from '../../measure/runner.js';
import { findOperator } from '../../ops/index.js';
import { findSitesInCopy } from '../../rewriter/replace.js';
import { Clock } from '../../tune/search/clock.js';
import { Costs } from '../../tune/search/costs.js';
import { kindsOf, spreadOut } from '../../tune/search/kinds.js';
import { levelPlans } from '../../tune/search/levels.js';
import { screenSites } from '../../tune/search/screen-sites.js';
import { Screener } from '../../tune/search/screen.js';
import { shapesBySite } from '../../tune/search/site-lab.js';
import { uniformPlans } from '../../tune/search/uniform.js';
import { Workbench } from '../../tune/search/workbench.js';
import { samples, twoSiteModel } from './models.js';

describe('screening', () => {
  const model = twoSiteModel();
  const { sites } = findSitesInCopy(model);
  const [sample] = samples(1, { tokens: 256 });
  const { q, a, b } = sample.feeds;
  const groups = { ...findOperator('GroupSoftmax') };
  groups.tuning = { ...groups.tuning, candidates: () => [{ groups: 16 }] };

  const onBench = (work, clock = new Clock({}), notify = () => {}) =>
    Runtime.use(async (runtime) => {
      await runtime.requireKernels();
      return work(new Workbench(runtime, 'model.onnx', model, clock, notify, 1));
    });

  /** Whether grouping is among the options, at each of a row of like sites with these keys. */
  const offered = (keys) =>
    onBench(async (bench) => {
      const screener = new Screener(new Costs(bench, false), [groups]);
      const found = [];
      for (const K of keys) {
        // Sharp queries, so that grouping keys that all differ is hopeless.
        const Q = { ...q, data: q.data.map((x) => 30 * x) };
        found.push((await screener.screen(sites[0], [{ Q, K, V: b }])).length > 1);
      }
      return found;
    });

  it('drops a candidate that was of no use at three like sites, and keeps one that was of use once', async () => {
    assert.deepEqual(await offered([b, b, b, b]), [true, true, true, false]);
    assert.deepEqual(await offered([b, a, b, b]), [true, true, true, true]);
  });

  it('takes the permission to round from a candidate, on a machine that does not round', async () => {
    const near = {
      ...groups,
      tuning: { ...groups.tuning, candidates: () => [{ groups: 4, window: 1, precision: 'int8' }] },
    };
    process.env.ATTNPACK_ISA = 'baseline';
    try {
      const screen = (bench) => new Screener(new Costs(bench, false), [near]).screen(sites[0], [{ Q: q, K: b, V: b }]);
      const [, option] = await onBench(screen);
      assert.equal(option.set.precision, 'float32');
    } finally {
      delete process.env.ATTNPACK_ISA;
    }
  });

  it('lends a like site its options when time runs out', async () => {
    const clock = Object.assign(new Clock({}), { allowance: (phase) => (phase === 'screening' ? -1 : 1) });
    const notes = [];
    const screen = async (bench) => {
      const few = [() => sample];
      const shapes = await shapesBySite(bench, sites, [0, 1], few);
      return screenSites(bench, {
        sites,
        shapes,
        samples: few,
        fittingSamples: [],
        searched: [groups],
        measured: false,
      });
    };
    const [own, borrowed] = await onBench(screen, clock, (note) => notes.push(note));
    assert.ok(borrowed.length > 1);
    assert.deepEqual(
      borrowed,
      own.filter(({ heads }) => !heads),
    );
    assert.match(notes.join(), /figures of a like site, not their own: 1\./);
  });

  it('shares a time between sites of one shape, unless a threshold is set', async () => {
    const isShared = (set) =>
      onBench(async (bench) => {
        const costs = new Costs(bench, true);
        const choice = { op: 'GroupSoftmax', set };
        await costs.of(sites[0], choice, { Q: q, K: a, V: a });
        let isRunAgain = false;
        const open = bench.runtime.open.bind(bench.runtime);
        bench.runtime.open = (...args) => {
          isRunAgain = true;
          return open(...args);
        };
        await costs.of(sites[1], choice, { Q: q, K: b, V: b });
        return !isRunAgain;
      });
    assert.equal(await isShared({ groups: 16 }), true);
    assert.equal(await isShared({ groups: 16, threshold: 2 }), false);
  });

  it('tells kinds of sites apart, and spreads the first few over the model', () => {
    const causal = { ...sites[1], traits: { ...sites[1].traits, causal: true } };
    assert.deepEqual([...kindsOf([...sites, causal], [0, 1, 2]).values()], [0, 0, 2]);
    assert.deepEqual(spreadOut([0, 1, 2, 3, 4, 5, 6, 7]), [0, 4, 2, 6, 1, 5, 3, 7]);
  });
});

describe('simple plans', () => {
  const site = (...figures) => figures.map(([op, cost, error]) => ({ op, set: {}, cost, error }));
  const sites = [
    site(['exact', 10, 0], ['coarse', 2, 0.3], ['fine', 6, 0.1], ['poor', 7, 0.4]),
    site(['exact', 10, 0], ['fine', 5, 0.9]),
    [],
  ];
  const picksOf = (held, step) => levelPlans(sites, held, step).map((plan) => plan.picks.join(''));

  it('with one candidate leave out those that are beaten', () => {
    const picks = uniformPlans(sites, [0, 0, 0], 1).map((plan) => plan.picks.join(''));
    assert.deepEqual(picks, ['100', '210']);
  });

  it('by level run from the dearest to the cheapest, and leave a site that nothing suits for last', () => {
    assert.deepEqual(picksOf([0, 0, 0], 1), ['200', '100', '110']);
  });

  it('by level each save enough, also over what is held', () => {
    assert.deepEqual(picksOf([0, 0, 0], 4.5), ['100', '110']);
    assert.deepEqual(picksOf([2, 0, 0], 1), ['100', '110']);
  });
});

describe('rewriting with settings that ruin pretrained models', () => {
  it('points to tune, and can be undone', () => {
    const { model, warnings } = rewrite(twoSiteModel(), { op: 'GroupSoftmax' });
    assert.match(warnings.join(), /attnpack tune .* --ops GroupSoftmax/);
    assert.equal(rewrite(model).sites.length, 2);
    const warningsWith = (set) => rewrite(twoSiteModel(), { op: 'GroupSoftmax', set }).warnings.join();
    assert.match(warningsWith({ sink: 1 }), /attnpack tune/);
    assert.equal(warningsWith({ window: 32, threshold: 1 }), '');
    assert.deepEqual(rewrite(twoSiteModel(), { op: 'BlockSparseAttn' }).warnings, []);
  });
});
