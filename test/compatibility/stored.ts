// Reading the stored models. Beside each `NAME.onnx`, `NAME.json` has its inputs and outputs.
import { readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { inspect, Model } from '../../index.js';

export const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url));

export const storedOperators = () =>
  readdirSync(pathOf('models'))
    .filter((name) => name.endsWith('.onnx'))
    .map((name) => name.replace('.onnx', ''));

export const readStored = (name) => ({
  model: Model.decode(readFileSync(pathOf(`${name}.onnx`))),
  ...JSON.parse(readFileSync(pathOf(`${name}.json`), 'utf8')),
});

/** What `inspect` finds, without its wording. */
export function findingsOf(model) {
  const { sites, skipped } = inspect(model);
  return {
    sites: sites.map(({ spelling, causal, padding }) => ({ spelling, causal, padding })),
    skipped: skipped.map(({ node }) => node),
  };
}
