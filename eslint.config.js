import { builtinModules } from 'node:module';
import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

// From the bottom up. A folder may import only from those before it.
const layers = ['common', 'builder', 'formats', 'ops', 'rewriter', 'runtime', 'measure', 'tune', 'models', 'cli'];

/** The last entry that matches a file decides, so each states all of its bans. */
function forbid(files, bans) {
  // `no-restricted-imports` does not see import().
  const dynamic = bans.map(({ regex, message }) => ({
    selector: `ImportExpression[source.value=/${regex.replaceAll('/', '\\x2F')}/]`,
    message,
  }));
  const nodeGlobals = Object.keys(globals.node).filter((name) => !(name in globals.browser));
  return {
    files,
    rules: {
      'no-restricted-imports': ['error', { patterns: bans }],
      'no-restricted-syntax': ['error', ...dynamic],
      'no-restricted-globals': bans.includes(noNode) ? ['error', ...nodeGlobals] : 'off',
    },
  };
}

function upwardFrom(layer) {
  const above = [...layers.slice(layers.indexOf(layer) + 1), 'scripts', 'test', 'examples', 'dist'];
  return {
    regex: `^(\\.\\.?/)+(${above.join('|')})/|^attnpack($|/(?!package))`,
    message: 'Imports point down the layers only.',
  };
}

const noNode = {
  regex: `^(node:|(${builtinModules.join('|')}|onnxruntime-node)$)`,
  message: 'This also runs in a browser.',
};
const noOrt = { regex: '^onnxruntime-', message: 'Only runtime/ and the layers above it know ONNX Runtime.' };
const noOwnOrt = { regex: '^onnxruntime-', allowTypeImports: true, message: "Use the caller's copy of ORT." };
const noSibling = (name) => ({ regex: `^(\\.\\.?/)+(runtime/)?${name}/`, message: 'The runtimes stand apart.' });
const noBody = {
  regex: '(^|/)([\\w-]*body|webgpu)(/|\\.js)',
  message: 'A reference shares no code with what it checks.',
};

/** The root's index.js gathers three layers, so importing it would point upward. */
const noRootIndex = [1, 2, 3, 4, 5].map((depth) => ({
  files: layers.map((layer) => `${layer}/${'*/'.repeat(depth - 1)}*.ts`),
  rules: {
    '@typescript-eslint/no-restricted-imports': [
      'error',
      { name: `${'../'.repeat(depth)}index.js`, message: 'Import from the layer itself.' },
    ],
  },
}));

export default [
  { ignores: ['dist', 'build', '.cache'] },
  js.configs.recommended,
  ...typescript.configs.recommended,
  { languageOptions: { globals: { ...globals.node, ...globals.mocha } } },
  { files: ['test/web/apps/**'], languageOptions: { globals: globals.browser } },
  ...['common', 'builder', 'ops', 'rewriter'].map((layer) =>
    forbid([`${layer}/**`], [upwardFrom(layer), noNode, noOrt]),
  ),
  forbid(['formats/**'], [upwardFrom('formats'), noOrt]),
  ...['measure', 'tune', 'models', 'cli'].map((layer) => forbid([`${layer}/**`], [upwardFrom(layer)])),
  forbid(['index.ts'], [upwardFrom('rewriter'), noNode, noOrt]),
  forbid(['ops/shared/reference/**', 'ops/*/*/reference.ts'], [upwardFrom('ops'), noNode, noOrt, noBody]),
  forbid(['runtime/**'], [upwardFrom('runtime'), noNode, noOwnOrt, noSibling('node')]),
  forbid(['runtime/node/**'], [upwardFrom('runtime'), noSibling('web')]),
  ...noRootIndex,
];
