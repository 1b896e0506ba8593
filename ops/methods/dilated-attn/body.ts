// A query's keys fall into three parts with none in common: its window, and the sinks and block ends before that.
import type { Value } from '../../../builder/value.js';
import type { Inputs, Outputs } from '../../core/definition.js';
import { attendPart, joinParts } from '../../inner/partial-attn/parts.js';
import { gatedScan } from '../../shared/body/gated-scan.js';
import { atLeast, atMost, blockCount } from '../../shared/body/indices.js';
import { liveCausalTokens } from '../../shared/body/live-tokens.js';
import { Steps } from '../../shared/body/staircase.js';
import { Timeline } from '../../shared/body/timeline.js';
import type { Values } from './attributes.js';

export function body(inputs: Inputs<Value>, { dilation, window, sink, scale }: Values): Outputs<Value> {
  const live = liveCausalTokens(inputs);
  const time = new Timeline(inputs, live.keys.count, window);
  const firstQuery = time.end.sub(live.queries.count);
  const tokens = inputs.K.dim(2);

  const Q = time.rotated(live.queries.toFront(inputs.Q), time.span(firstQuery, inputs.Q.dim(2)));
  const scanned = scan(inputs, live.keys.toFront);
  const K = time.run(inputs.past_keys, time.rotated(scanned.K, time.span(time.start, tokens)));
  const V = time.run(inputs.past_values, scanned.V);

  // The far tokens are the sinks, and then the ends of the blocks that do not lie among them.
  const sinkBlocks = Math.floor(sink / dilation);
  const farCount = (length: Value): Value => atMost(length, sink).add(atLeast(length.div(dilation).sub(sinkBlocks), 0));
  const rows = time.span(farCount(time.start), atMost(blockCount(tokens, dilation).add(sink), tokens));
  const added = rows.less(sink).where(
    rows,
    rows
      .add(sinkBlocks + 1 - sink)
      .mul(dilation)
      .sub(1),
  );
  const farKeys = time.extend(inputs.past_far_keys, time.read(K, added), farCount);
  const farValues = time.extend(inputs.past_far_values, time.read(V, added), farCount);

  const windowStart = firstQuery.sub(window);
  const steps = new Steps(Q, dilation, windowStart.sub(sinkBlocks * dilation));
  const parts = [
    time.attendNearby({ Q, K, V }, firstQuery, window, { scale }),
    steps.attendToEarlier(farKeys.slice(2, sink), farValues.slice(2, sink), { scale }),
  ];
  if (sink) {
    const first = { K: farKeys.slice(2, 0, sink), V: farValues.slice(2, 0, sink) };
    parts.push(attendPart({ Q, ...first, offset: windowStart.sub(1).squeeze(1, 2, 3) }, { scale, causal: 1 }));
  }
  const O = live.queries.back(joinParts(parts).O);
  if (!scanned.state) return { O };
  return {
    O,
    present_keys: time.recent(K),
    present_values: time.recent(V),
    present_far_keys: farKeys,
    present_far_values: farValues,
    present_scan: scanned.state,
    present_length: time.end.squeeze(1, 2, 3),
  };
}

/** Padding gets a log gate of 0, which lets the state pass. */
function scan(inputs: Inputs<Value>, toFront: (x: Value) => Value): { K: Value; V: Value; state?: Value } {
  const { log_gates: gates, past_scan: past } = inputs;
  const [K, V] = [inputs.K, inputs.V].map(toFront);
  if (!gates) return { K, V, state: past };
  const spread = (x: Value): Value => toFront(gates).expand(x.shape()).reshape(x.shape());
  const keys = gatedScan(K, spread(K), past?.slice(3, 0, K.dim(3)));
  const values = gatedScan(V, spread(V), past?.slice(3, K.dim(3)));
  return { K: keys.y, V: values.y, state: past && K.builder.concat([keys.state, values.state], 3) };
}
