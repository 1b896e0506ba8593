// The operators' errors on pretrained weights: PP-OCRv4's two layers, reading 1,024 tokens.
import assert from 'node:assert/strict';
import { findOperator } from '../../ops/index.js';
import { loadModel } from '../../runtime/node/index.js';
import { ocrModelPath, renderLine } from '../../scripts/models/ocr.js';
import { captureSites } from '../../measure/capture.js';
import { fit } from '../../tune/fit.js';
import { Runtime } from '../../measure/runner.js';
import { cpu, hasVnni, portable } from '../support/backends.js';
import { relativeError } from '../support/run.js';
import { runOn } from './harness.js';

// Jane Austen, Pride and Prejudice, and Lewis Carroll, Alice's Adventures in Wonderland. Neither shaped any default.
const measured =
  'It is a truth universally acknowledged, that a single man in possession of a good fortune, must be in want of a ' +
  'wife. However little known the feelings or views of such a man may be on his first entering a neighbourhood, this ' +
  'truth is so well fixed in the minds of the surrounding families, that he is considered as the rightful property ' +
  'of some one or other of their daughters. "My dear Mr. Bennet," said his lady to him one day, "have you heard ' +
  'that Netherfield Park is let at last?" Mr. Bennet replied that he had not.';
const fittedOn =
  'Alice was beginning to get very tired of sitting by her sister on the bank, and of having nothing to do: once or ' +
  'twice she had peeped into the book her sister was reading, but it had no pictures or conversations in it, "and ' +
  'what is the use of a book," thought Alice, "without pictures or conversations?" So she was considering in her ' +
  'own mind (as well as she could, for the hot day made her feel very sleepy and stupid), whether the pleasure of ' +
  'making a daisy-chain would be worth the trouble of getting up and picking the daisies';

const bounds = [
  ['GroupSoftmax', { groups: 64 }, 0.09],
  ['VQAttn', { codes: 64 }, 0.16],
  ['NystromAttn', { landmarks: 32 }, 0.07],
  ['BlockSparseAttn', { block: 32, keep: 0.125 }, 0.07],
  ['SVDAttn', { rank: 8 }, 0.05],
  ['CoresetAttn', { bins: 8, pivots: 12 }, 0.2],
  ['HyperAttn', { block: 128, samples: 128 }, 0.3],
  ['FlashAttn', { precision: 'int8' }, 0.01],
];

describe('error on pretrained tensors', () => {
  const sampleOf = (text) => [{ name: 'line', feeds: { x: renderLine(text, 1024) } }];
  const layers = [];
  let codebooks;

  before(async () => {
    const model = await loadModel(ocrModelPath);
    codebooks = await fit(ocrModelPath, model, { op: 'VQAttn', data: sampleOf(fittedOn), notify: assert.fail });
    await Runtime.use(async (runtime) => {
      const capture = { runtime, model, path: ocrModelPath, samples: () => sampleOf(measured), notify: assert.fail };
      const probe = ({ Q, K, V }, site) => ({ Q: Q.mul(site.attributes.scale), K, V });
      for await (const { tensors } of captureSites(capture, [0, 1], probe)) {
        const inputs = Object.fromEntries(
          Object.entries(tensors).map(([name, { type, dims, data }]) => [name, { type, dims, data }]),
        );
        layers.push({
          inputs,
          exact: await runOn(portable, findOperator('FlashAttn'), { inputs, attributes: { scale: 1 } }),
        });
      }
    });
  });

  for (const [op, set, bound] of bounds) {
    // Only the CPU kernels ever round to int8.
    for (const backend of set.precision ? [cpu()] : [cpu(), portable]) {
      it(`${op} ${JSON.stringify(set)} is within ${bound} on ${backend.name}`, async function () {
        if (set.precision && !hasVnni) this.skip();
        const errors = [];
        for (const [index, { inputs, exact }] of layers.entries()) {
          const call = {
            inputs: { ...inputs, ...(op === 'VQAttn' && codebooks[index]) },
            attributes: { ...set, scale: 1 },
          };
          errors.push(relativeError(await runOn(backend, findOperator(op), call), exact));
        }
        this.test.title += `: ${errors.map((error) => error.toFixed(3)).join(', ')}`;
        assert.ok(errors.length === 2 && errors.every((error) => error > 1e-4 && error <= bound));
      });
    }
  }
});
