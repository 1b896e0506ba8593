import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

// From the bottom up. A folder may import only from those before it.
const layers = ['builder', 'ops', 'rewriter', 'runtime', 'tune', 'models', 'cli'];
const browserLayers = ['builder', 'ops', 'rewriter'];

const layerRules = layers.map((layer, level) => {
  const above = [...layers.slice(level + 1), 'scripts', 'test'];
  const patterns = [{ regex: `^(\\.\\./)+(${above.join('|')})/`, message: 'Imports point down the layers only.' }];
  if (browserLayers.includes(layer)) {
    patterns.push({ regex: '^(node:|onnxruntime-)', message: `${layer}/ also runs in a browser.` });
  }
  return { files: [`${layer}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
});

export default [
  { ignores: ['dist', 'build', '.cache'] },
  js.configs.recommended,
  ...typescript.configs.recommended,
  { languageOptions: { globals: { ...globals.node, ...globals.mocha } } },
  { files: ['test/web/apps/**'], languageOptions: { globals: globals.browser } },
  ...layerRules,
];
