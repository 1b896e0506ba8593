import type { Model } from '../builder/model.js';
import type { Value } from '../builder/value.js';
import { InputError } from '../common/errors.js';
import { type Capture, captureSites, groupsWithin } from '../measure/capture.js';
import { Runtime } from '../measure/runner.js';
import { readSamples } from '../measure/samples/read.js';
import { modelInputs, type Notify, type Sample } from '../measure/samples/sample.js';
import { resolveAttributes } from '../ops/core/attributes.js';
import { paddingPenalty, type TokenSample } from '../ops/core/definition.js';
import { findOperator } from '../ops/index.js';
import { liveQueries } from '../ops/shared/body/padding.js';
import { transposed } from '../ops/shared/body/rows.js';
import type { Choice } from '../rewriter/choice.js';
import type { Probe } from '../rewriter/expose.js';
import { findSitesInCopy } from '../rewriter/replace.js';
import { accepted, choicesFor, type RewriteOptions } from '../rewriter/rewrite.js';
import type { Site } from '../rewriter/site.js';
import { Reservoir } from './reservoir.js';

/** Of each site's queries and keys, so many are fitted on. */
const mostTokens = 8192;

export interface FitOptions extends RewriteOptions {
  /** A file or folder of samples, or the samples themselves. */
  data: string | readonly Sample[];
  notify: Notify;
  /** Bytes for captured tokens. Where all sites would need more, the samples run several times. */
  memory?: number;
  onSite?(index: number): void;
}

type Fitted = NonNullable<RewriteOptions['fitted']>;

/** Fits an operator's inputs, such as a codebook, to the sites that `rewrite` would replace. `model` is from `path`. */
export async function fit(path: string, model: Model, options: FitOptions): Promise<Fitted> {
  const { data, notify } = options;
  const operator = findOperator(options.op ?? 'FlashAttn');
  if (!operator.fitted) return {};
  const findings = findSitesInCopy(model);
  const chosen = [...accepted(findings, choicesFor(findings.sites, options)).values()];
  const samples = (): AsyncIterable<Sample> | Iterable<Sample> =>
    typeof data === 'string' ? readSamples(data, modelInputs(model), notify) : data;
  return Runtime.use(async (runtime) => {
    const tokensAt = drawTokens(
      { runtime, model, path, samples, notify },
      findings.sites,
      chosen.map(({ index }) => index),
      options.memory,
    );
    const fitted: Fitted = {};
    for (const { index, op, set = {} } of chosen) {
      const tokens = await tokensAt(index);
      if (!tokens)
        throw new InputError(
          `no sample brings finite, unpadded tokens to site ${index}; add one that does, or leave it out with --sites`,
        );
      options.onSite?.(index);
      fitted[index] = operator.fitted!.fit(tokens, resolveAttributes(op, operator.attributes, set));
    }
    return fitted;
  });
}

/**
 * Gives candidates at one site their fitted inputs, or undefined if there are no tokens to fit on. Candidates that
 * differ only in their near field or precision share one fit.
 */
export function fitterFor(
  draw: () => Promise<TokenSample | undefined>,
): (candidate: Choice) => Promise<Choice | undefined> {
  const fits = new Map<string, Choice['fitted']>();
  return async (candidate) => {
    const { op, set = {} } = candidate;
    const { fitted, attributes } = findOperator(op);
    if (!fitted) return candidate;
    const key = JSON.stringify([op, { ...set, threshold: undefined, window: undefined, precision: undefined }]);
    if (!fits.has(key)) {
      const tokens = await draw();
      fits.set(key, tokens && fitted.fit(tokens, resolveAttributes(op, attributes, set)));
    }
    return fits.get(key) && { ...candidate, fitted: fits.get(key) };
  };
}

/** Gives tokens drawn at a site. Ask in the order of `indices`: the samples run once for as many sites as `memory` holds. */
export function drawTokens(
  capture: Capture,
  sites: readonly Site[],
  indices: readonly number[],
  memory = 2 ** 29,
): (index: number) => Promise<TokenSample | undefined> {
  const groups = groupsWithin(memory, indices, (index) => bytesFor(sites[index]));
  let drawn = new Map<number, Record<'Q' | 'K', Reservoir>>();
  return async (wanted) => {
    if (!drawn.has(wanted)) {
      const group = groups.find((members) => members.includes(wanted))!;
      drawn = new Map(group.map((index) => [index, { Q: new Reservoir(mostTokens), K: new Reservoir(mostTokens) }]));
      for await (const { index, tensors } of captureSites(capture, group, someLiveTokens)) {
        for (const [name, reservoir] of Object.entries(drawn.get(index)!)) {
          const { dims, data } = tensors[name] as { dims: readonly number[]; data: Float32Array };
          if (data.every(Number.isFinite)) reservoir.add(dims, data);
        }
      }
    }
    const { Q, K } = drawn.get(wanted)!;
    return Q.size && K.size ? { Q: Q.tensor(), K: K.tensor() } : undefined;
  };
}

/** Counts the tokens twice: as a run gives them, and as they are kept. */
function bytesFor({ sizes }: Site): number {
  const [heads, keyHeads, channels] = [sizes.heads, sizes.keyHeads, sizes.channels].map((size) =>
    typeof size === 'number' ? size : 64,
  );
  return 2 * mostTokens * (heads + keyHeads) * channels * Float32Array.BYTES_PER_ELEMENT;
}

/** Thins the tokens inside the graph, so that a long sample takes no more memory than a short one. */
const someLiveTokens: Probe = ({ Q, K, bias, mask }, site) => {
  const lastRow = (x: Value): Value => x.expand([1, 1, 1, 1]).slice(1, 0, 1).slice(2, -1);
  const conditions = [mask && lastRow(mask), bias && lastRow(bias).cast('float32').greater(paddingPenalty)];
  const all = Q.builder
    .scalar(1, 'bool')
    .expand([K.dim(0), 1, 1, K.dim(2)])
    .expand([Q.dim(0), 1, 1, 1]);
  const keys = transposed(conditions.reduce<Value>((both, next) => (next ? both.and(next) : both), all));
  return { Q: thinned(Q, liveQueries(Q, keys, !!site.attributes.self_attention)), K: thinned(K, keys) };
};

/** Evenly spaced live tokens of all batch entries, as `[tokens, heads, channels]`. */
function thinned(x: Value, live: Value): Value {
  const b = x.builder;
  const places = b.op('NonZero', [live.reshape([-1])], {}, 'int64').reshape([-1]);
  const step = places
    .dim(0)
    .div(mostTokens + 1)
    .add(1);
  const picked = places.apply('Slice', [b.ints([0]), places.dim(0), b.ints([0]), step]);
  const tokens = x.expand([live.dim(0), 1, 1, 1]).transpose(0, 2, 1, 3);
  return tokens.reshape([-1, x.dim(1), x.dim(3)]).gather(picked);
}
