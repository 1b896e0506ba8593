// The target `webgpu` counts work instead of timing it, so these choices are the same on every machine.
import assert from 'node:assert/strict';
import { tuneLines } from '../../cli/tune.js';
import { inspect, rewrite } from '../../index.js';
import { renderReport, tune } from '../../tune/index.js';
import { candidateOf, descend, frontier, hull } from '../../tune/search/frontier.js';
import { withKernels } from '../support/backends.js';
import { scratchFolder } from '../support/files.js';
import { relativeError, run } from '../support/run.js';
import { samples, twoSiteModel } from './models.js';

describe('tune', () => {
  const { write } = scratchFolder();
  const tuned = (options, model = twoSiteModel()) =>
    tune(write('model.onnx', model.encode()), {
      data: samples(2),
      maxError: 0.01,
      target: 'webgpu',
      threads: 1,
      ...options,
    });
  const isExact = ({ options, chosen }) => !options[chosen]?.error;

  it('approximates the site whose keys repeat, keeps the other exact, and holds the budget on new samples', async () => {
    const { model, result } = await tuned({ maps: true });
    assert.deepEqual([result.outcome, ...result.sites.map(isExact)], ['approximate', false, true]);
    assert.ok(result.error > 0 && result.error <= 0.01);
    assert.deepEqual(result.samples, { search: 1, heldOut: 1 });
    for (const note of [/Too few samples/, /no guarantee/, /counted work/]) assert.match(result.notes.join(), note);

    const [{ feeds }] = samples(1, { seed: 50 });
    for (const options of [{}, withKernels]) {
      assert.ok(relativeError((await run(model, feeds, options)).y, (await run(twoSiteModel(), feeds)).y) <= 0.01);
    }
    const { exact, approximate } = result.sites[0].maps;
    for (const row of [...exact, ...approximate]) assert.ok(Math.abs(row.reduce((a, b) => a + b) - 1) < 1e-3);
    assert.equal(result.sites[1].maps, undefined);
  });

  it('weighs a site by its effect on the outputs', async () => {
    const { result } = await tuned({}, twoSiteModel({ weight: 1e-3 }));
    assert.deepEqual(result.sites.map(isExact), [false, false]);
    assert.ok(result.sites[1].sensitivity < 0.01 * result.sites[0].sensitivity);
  });

  it('chooses for each head where that pays', async () => {
    const { plan } = await tuned({ data: samples(2, { a: (head) => head !== 2 }) });
    assert.deepEqual(plan.sites[0].heads, [0, 1, 3]);
  });

  it('backs off when the held-out samples are unlike the others', async () => {
    const { result } = await tuned({ data: [...samples(1), ...samples(1, { a: () => false, seed: 9 })] });
    assert.equal(result.outcome, 'exact');
    assert.ok(result.error < 1e-5);
  });

  it('gives the original when even rounding breaks the budget', async () => {
    const { model, plan, result } = await tuned({ maxError: 0 });
    assert.deepEqual([result.outcome, plan.sites], ['original', []]);
    assert.ok(Buffer.from(model.encode()).equals(twoSiteModel().encode()));
  });

  it('sets min_tokens to the break-even, below which attention is exact', async () => {
    const { model, plan } = await tuned({});
    const [{ feeds }] = samples(1, { tokens: plan.sites[0].set.min_tokens, a: () => false });
    assert.ok(plan.sites[0].set.min_tokens >= 8);
    assert.ok(relativeError((await run(model, feeds, withKernels)).y, (await run(twoSiteModel(), feeds)).y) < 1e-5);
  });

  it('offers a causal site only what can stand there', async () => {
    const { result } = await tuned({ maxError: 1 }, twoSiteModel({ causal: 1 }));
    for (const { site, options } of result.sites) assert.ok(options.every(({ op }) => site.accepts.includes(op)));
    assert.ok(!result.sites[0].site.accepts.includes('GroupSoftmax'));
  });

  it("takes a user's metric", async () => {
    const largestGap = (actual, original) =>
      Math.max(...actual.y.data.map((x, at) => Math.abs(x - original.y.data[at])));
    const { result } = await tuned({ metric: largestGap, maxError: 0.05 });
    assert.deepEqual([result.metric, ...result.sites.map(isExact)], ['custom', false, true]);
  });

  it('keeps the best confirmed plan when it is interrupted, or out of time', async () => {
    const [controller, fractions] = [new AbortController(), []];
    const onProgress = ({ fraction, doing }) => (
      fractions.push(fraction),
      doing.startsWith('Trying') && controller.abort()
    );
    const { model, result } = await tuned({ signal: controller.signal, onProgress });
    assert.deepEqual([result.stoppedBy, result.outcome], ['interrupt', 'exact']);
    assert.deepEqual(
      inspect(model).sites.map((site) => site.spelling),
      ['FlashAttn', 'FlashAttn'],
    );
    assert.deepEqual(fractions, fractions.toSorted());

    const hurried = await tuned({ timeLimit: 1e-6 });
    assert.deepEqual([hurried.result.stoppedBy, hurried.result.outcome], ['time limit', 'original']);
  });

  it('holds a plan with one candidate everywhere before it weighs any site', async () => {
    const controller = new AbortController();
    const onProgress = ({ doing }) => doing.startsWith('Weighing') && controller.abort();
    const { result } = await tuned({ data: samples(2, { b: () => true }), signal: controller.signal, onProgress });
    assert.deepEqual([result.stoppedBy, ...result.sites.map(isExact)], ['interrupt', false, false]);
    assert.ok(result.error <= 0.01);
  });

  it('holds int8 at every site before it screens any, where the CPU has it', async () => {
    const controller = new AbortController();
    const onProgress = ({ doing }) => doing.startsWith('Capturing') && controller.abort();
    const options = { target: 'cpu', baseline: 'exact', maxError: 0.1, signal: controller.signal, onProgress };
    const { plan, result } = await tuned(options);

    const [{ feeds }] = samples(1);
    const outputWith = async (set) => (await run(rewrite(twoSiteModel(), { set }).model, feeds, withKernels)).y;
    const hasInt8 = relativeError(await outputWith({ precision: 'int8' }), await outputWith({})) > 0;
    assert.equal(result.outcome, hasInt8 ? 'approximate' : 'exact');
    for (const { set } of plan.sites) assert.equal(set.precision === 'int8', hasInt8);
    assert.equal(/precision=int8/.test(tuneLines(result).join()), hasInt8);
    assert.equal(/precision=int8, unscreened/.test(renderReport(result)), hasInt8);
  });

  it('searches only the operators that it is given, for a mean cosine', async () => {
    const { plan, result } = await tuned({ ops: ['groupsoftmax'], metric: 'cosine', maxError: 1e-4 });
    assert.deepEqual(
      plan.sites.map(({ op }) => op),
      ['GroupSoftmax', 'FlashAttn'],
    );
    for (const { options } of result.sites) assert.ok(options.slice(1).every(({ op }) => op === 'GroupSoftmax'));
    await assert.rejects(tuned({ ops: ['LinearAttn'] }), /LinearAttn cannot be tuned; choose from FlashAttn/);
    await assert.rejects(tuned({ ops: [] }), /empty/);
  });

  it('never runs the original when exact kernels are the baseline', async () => {
    const steps = [];
    const { result } = await tuned({
      baseline: 'exact',
      ops: ['FlashAttn'],
      maxError: 0,
      onProgress: ({ doing }) => steps.push(doing),
    });
    // Against the original, rounding alone would break this budget.
    assert.equal(result.outcome, 'exact');
    assert.doesNotMatch(steps.join(), /original/);
    assert.match(result.notes.join(), /original was not run/);
  });

  it('on the CPU, reports measured times and never picks a slower model', async () => {
    const { result } = await tuned({ target: 'cpu' });
    assert.equal(result.costUnit, 'ms');
    assert.ok(result.times.tuned <= result.times.original && result.error <= 0.01);
  });
});

describe('the frontier', () => {
  const options = (...pairs) => pairs.map(([cost, loss]) => ({ cost, loss }));

  it('passes over options that others beat', () => {
    assert.deepEqual(hull(options([10, 0], [8, 5], [6, 1], [12, 0.1], [2, 9], [1, Infinity])), [0, 2, 4]);
  });

  it('takes the cheapest loss first, across sites', () => {
    const sites = [options([10, 0], [5, 5], [1, 50]), [], options([10, 0], [2, 16])];
    const candidates = frontier(sites, candidateOf(sites, [0, 0, 0]));
    assert.deepEqual(
      candidates.map(({ picks, cost }) => [picks.join(''), cost]),
      [
        ['000', 20],
        ['100', 15],
        ['101', 7],
        ['201', 3],
      ],
    );
  });

  it('tries only plans that are cheaper than one that passed, and closer than one that failed', async () => {
    const sites = [options([10, 0], [8, 1], [6, 3], [4, 7], [2, 15])];
    const tried = [];
    await descend(sites, 0, async ({ cost }) => !!tried.push(cost), { cost: 8, loss: 15 });
    assert.deepEqual(tried, [6, 4]);
  });

  it('goes on past a step that is too large, with the smaller ones that still fit', async () => {
    const sites = [options([10, 0], [1, 9], [8, 3]), options([10, 0], [9, 2])];
    let best;
    await descend(sites, 0, async (candidate) => candidate.loss <= 5 && !!(best = candidate));
    assert.deepEqual(best.picks, [2, 1]);
  });
});
