import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { joinParts } from '../../inner/partial-attn/parts.js';
import { scaled } from '../../shared/body/attention.js';
import { demand } from '../../shared/body/demand.js';
import { softmaxOfRows } from '../../shared/body/empty.js';
import { atMost, blockCount } from '../../shared/body/indices.js';
import { liveTokens } from '../../shared/body/live-tokens.js';
import { Steps } from '../../shared/body/staircase.js';
import { Timeline } from '../../shared/body/timeline.js';
import { gatherTokens, repeatHeads } from '../../shared/body/tokens.js';
import { defaultAlpha, reachOf, type Values } from './attributes.js';

export function body(inputs: Inputs<Value>, values: Values): Outputs<Value> {
  const live = liveTokens(inputs.mask, inputs.K);
  const time = new Timeline(inputs, live.count, reachOf(values));
  const isWhole = inputs.Q.dim(2).equal(inputs.K.dim(2));
  const [tokens, Q] = [
    inputs.K.dim(2),
    demand(inputs.Q, isWhole, 'there must be as many queries as keys; decode with the state'),
  ];
  const plain = {
    Q: live.toFront(Q),
    K: time.run(inputs.past_keys, live.toFront(inputs.K)),
    V: time.run(inputs.past_values, live.toFront(inputs.V)),
  };
  const rotated = {
    Q: time.rotated(plain.Q, time.span(time.start, tokens)),
    K: time.rotated(plain.K, time.runPositions),
    V: plain.V,
  };

  const isJoint = values.mode === 'joint';
  const added = pool(time, isJoint ? rotated : plain, blockCount(tokens, values.group_size), values);
  const coreCount = (length: Value): Value => length.div(values.group_size);
  const addedKeys = isJoint ? added.K : time.rotated(added.K, added.starts.add(values.group_size >> 1));
  const cores = {
    K: time.extend(inputs.past_core_keys, addedKeys, coreCount),
    V: time.extend(inputs.past_core_values, added.V, coreCount),
  };

  const O = live.back(
    isJoint ? joint(time, rotated, cores, values) : mixed(time, rotated, cores, values, inputs.alpha),
  );
  if (!inputs.past_length) return { O };
  return {
    O,
    present_keys: time.recent(plain.K),
    present_values: time.recent(plain.V),
    present_core_keys: cores.K,
    present_core_values: cores.V,
    present_length: time.end.squeeze(1, 2, 3),
  };
}

type Cores = Pick<Inputs<Value>, 'K' | 'V'>;

/** The cores of the groups that may end in this call, and where they start. No query sees one that is not complete. */
function pool(time: Timeline, { Q, K, V }: Inputs<Value>, groups: Value, values: Values): Cores & { starts: Value } {
  const { group_size } = values;
  const starts = time.span(time.start.div(group_size), groups).mul(group_size);
  const members = time.span(time.start.div(group_size).mul(group_size), groups.mul(group_size));
  const [keys, rows] = [K, V].map((run) =>
    repeatHeads(time.read(run, members), Q).reshapeExactly([0, 0, groups, group_size, run.dim(3)]),
  );
  const last = atMost(starts.add(group_size).sub(time.start), Q.dim(2)).sub(1);
  const queries = scaled(gatherTokens(Q, last.squeeze(3)), values);
  const weights = softmaxOfRows(keys.matmul(queries.unsqueeze(4)).squeeze(4)).unsqueeze(3);
  return { K: weights.matmul(keys).squeeze(3), V: weights.matmul(rows).squeeze(3), starts };
}

function mixed(time: Timeline, tokens: Inputs<Value>, cores: Cores, values: Values, alpha?: Value): Value {
  const { group_size, window, scale } = values;
  const local = time.attendNearby(tokens, time.start, window, { scale }).O;
  const global = new Steps(tokens.Q, group_size, time.start).attendToEarlier(cores.K, cores.V, { scale }).O;
  const seesCores = time
    .span(time.start, local.dim(2))
    .greater(group_size - 1)
    .cast('float32');
  return local.add(global.sub(local).mul(seesCores.mul(alpha?.unsqueeze(1) ?? defaultAlpha)));
}

/** The last `window` tokens, what is left of the group in which they start, and the cores before that. */
function joint(time: Timeline, tokens: Inputs<Value>, cores: Cores, { group_size, window, scale }: Values): Value {
  const steps = new Steps(tokens.Q, group_size, time.start.sub(window - 1));
  const leftOver = time.span(steps.first.mul(group_size), steps.count.mul(group_size));
  return joinParts([
    time.attendNearby(tokens, time.start, window - 1, { scale }),
    steps.attendWithin(time.read(tokens.K, leftOver), time.read(tokens.V, leftOver), { scale }),
    steps.attendToEarlier(cores.K, cores.V, { scale }),
  ]).O;
}
