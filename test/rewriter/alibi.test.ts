// ForgettingAttn at the sites of models with ALiBi.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { rewrite } from '../../index.js';
import { loadModel } from '../../runtime/node/index.js';
import { withKernels } from '../support/backends.js';
import { seeded, tensor } from '../support/random.js';
import { assertClose, run } from '../support/run.js';
import { attentionModel, rewriteAndCompare } from './support.js';

const op = 'ForgettingAttn';
const pathOf = (name) => fileURLToPath(new URL(`../fixtures/exports/${name}`, import.meta.url));
const load = (name) => loadModel(pathOf(`${name}.onnx`));

/** New tokens on a random cache. The second entry is padded on the left. */
function feedsOf(tokens, cached, batch) {
  const random = seeded(tokens);
  return {
    input_ids: tensor('int64', [batch, tokens], () => random.integer(0, 31)),
    attention_mask: tensor('int64', [batch, cached + tokens], (b, j) => j >= 100 * b),
    'past_key_values.0.key': random.floats([batch, 4, cached, 6]),
    'past_key_values.0.value': random.floats([batch, 4, cached, 6]),
  };
}

describe('ForgettingAttn in a rewrite', () => {
  for (const name of ['bloomv4-ts14-eager', 'mptv4-ts14-eager']) {
    it(`stands at the site of ${name}`, async () => {
      const feeds = JSON.parse(readFileSync(pathOf(`${name}.json`), 'utf8')).cases.map(({ inputs }) => inputs);
      const { sites } = await rewriteAndCompare(await load(name), feeds, { op });
      assert.equal(sites.length, 1);
    });
  }

  it("keeps Bloom's answers to a long, padded prompt", async () => {
    await rewriteAndCompare(await load('bloomv4-ts14-eager'), [feedsOf(600, 0, 2)], { op });
  });

  it("does not read the old values of Bloom's cache, as FlashAttn does", async () => {
    const original = await load('bloomv4-ts14-eager');
    const [pruning, flash] = [op, 'FlashAttn'].map((name) => rewrite(original, { op: name }).model);
    for (const tokens of [1, 20]) {
      const feeds = feedsOf(tokens, 3000, 1);
      const { dims, data } = feeds['past_key_values.0.value'];
      // The slopes are 1/4, 1/16, 1/64 and 1/256. A NaN shows even under a weight of 0.
      const isOld = (at) => Math.floor(at / 6) % 3000 < [2500, 1500, 0, 0][Math.floor(at / 6 / 3000)];
      const spoilt = { type: 'float32', dims, data: data.map((x, at) => (isOld(at) ? NaN : x)) };
      const logitsOf = async (model) =>
        (await run(model, { ...feeds, 'past_key_values.0.value': spoilt }, withKernels)).logits;
      assertClose(await logitsOf(pruning), (await run(original, feeds)).logits, 1e-5);
      assert.ok((await logitsOf(flash)).data.some(Number.isNaN));
    }
  });

  it('is refused elsewhere, with the reason', async () => {
    const dense = attentionModel(({ scores, finish, causal, weight, i, j }) =>
      finish(
        causal().where(
          scores().add(
            j()
              .sub(i())
              .cast('float32')
              .mul(weight(4, 1, 1)),
          ),
          -Infinity,
        ),
      ),
    );
    for (const [model, reason] of [
      [await load('bertv4-ts11-eager'), /not causal/],
      [await load('llamav4-ts14-eager'), /no bias for each head, such as ALiBi/],
      [await load('mistralv4-ts14-eager'), /window/],
      [dense.model, /bias differs between queries/],
    ]) {
      const { sites, skipped } = rewrite(model, { op });
      assert.equal(sites.length, 0);
      assert.match(skipped[0].reason, reason);
    }
  });
});
