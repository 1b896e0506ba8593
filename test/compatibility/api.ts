// The public API as lines of text, each a fact that a user may rely on. Types are read from dist/.
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { createProgram } from '../../cli/program.js';
import { operators } from '../../ops/index.js';
import { kernelOperators } from '../../ops/kernels.js';

export const apiFile = new URL('api.txt', import.meta.url);
const { exports: entries } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));

export const storedApi = () => (existsSync(apiFile) ? readFileSync(apiFile, 'utf8').split('\n').filter(Boolean) : []);

const printer = ts.createPrinter({ removeComments: true });
const textOf = (node) =>
  printer
    .printNode(ts.EmitHint.Unspecified, node, node.getSourceFile())
    .replace(/^(export )?(declare )?|;$/g, '')
    .replace(/\s+/g, ' ');

/** An interface has what it inherits as its own members, since how it is put together is not promised. */
function membersOf(declaration, checker) {
  if (ts.isClassDeclaration(declaration)) return [...(declaration.heritageClauses ?? []), ...declaration.members];
  const bases = (declaration.heritageClauses ?? []).flatMap(({ types }) => types);
  const inherited = (base) =>
    base.typeArguments ? [base] : membersOf(checker.getTypeAtLocation(base).symbol.declarations[0], checker);
  return [...bases.flatMap(inherited), ...declaration.members];
}

const hasMembers = (declaration) => ts.isInterfaceDeclaration(declaration) || ts.isClassDeclaration(declaration);

/** A line for each member, so that adding one changes no other. */
function linesOf(declaration, checker) {
  if (!hasMembers(declaration)) return [textOf(declaration)];
  const parts = membersOf(declaration, checker).map((part) => textOf(part).trim());
  return parts.filter((part) => part !== '#private').map((part) => `${declaration.name.text}: ${part}`);
}

const names = Object.keys(entries)
  .filter((path) => !path.endsWith('.json'))
  .map((path) => `attnpack${path.slice(1)}`);
const files = names.map((name) => fileURLToPath(import.meta.resolve(name)).replace(/\.js$/, '.d.ts'));

/** What a user's compiler says of the published types without `skipLibCheck`. Node's and ORT's own are left out. */
export function typeFaults() {
  const options = { module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ES2023, strict: true, types: [] };
  const program = ts.createProgram(files, options);
  return program
    .getSourceFiles()
    .filter(({ fileName }) => !/node_modules\/(typescript|onnxruntime-\w+|@types\/node|undici-types)\//.test(fileName))
    .flatMap((file) => program.getSemanticDiagnostics(file))
    .map(({ file, messageText }) => `${file.fileName}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`);
}

/** Every export, and the declarations of all our own types that it leads to. */
function typeLines() {
  // Only names are looked up, so the standard library need not be read.
  const program = ts.createProgram(files, { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
  const checker = program.getTypeChecker();
  const reached = new Set();
  function reach(symbol) {
    const target = symbol?.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
    for (const declaration of target?.declarations ?? []) {
      const isOurs = !program.isSourceFileFromExternalLibrary(declaration.getSourceFile());
      if (!isOurs || reached.has(declaration) || ts.isTypeParameterDeclaration(declaration)) continue;
      reached.add(declaration);
      const parts = hasMembers(declaration) ? membersOf(declaration, checker) : [declaration];
      [...(declaration.typeParameters ?? []), ...parts].forEach(visit);
    }
  }
  function visit(node) {
    if (ts.isTypeReferenceNode(node)) reach(checker.getSymbolAtLocation(node.typeName));
    if (ts.isExpressionWithTypeArguments(node)) reach(checker.getSymbolAtLocation(node.expression));
    ts.forEachChild(node, visit);
  }
  const exported = files.flatMap((file, at) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))).map((symbol) => {
      reach(symbol);
      return `export ${names[at]}: ${symbol.name}`;
    }),
  );
  return [...exported, ...[...reached].flatMap((one) => linesOf(one, checker)).map((line) => `type ${line}`)];
}

function commandLines(command = createProgram(() => {})) {
  const argumentsOf = command.registeredArguments.map(
    (one, at) => `argument ${at} ${one.required ? 'required' : 'optional'}${one.variadic ? ', repeated' : ''}`,
  );
  const flags = command.options.flatMap(({ flags, mandatory, defaultValue, argChoices = [] }) => [
    `${flags}${mandatory ? ' required' : ''}${defaultValue === undefined ? '' : ` = ${defaultValue}`}`,
    ...argChoices.map((choice) => `${flags} may be ${choice}`),
  ]);
  const own = ['exists', ...argumentsOf, ...flags].map((fact) => `command ${command.name()}: ${fact}`);
  return [...own, ...command.commands.flatMap((inner) => commandLines(inner))];
}

function operatorLines({ name, inputs, state, attributes }) {
  const settings = Object.entries(attributes).flatMap(([key, { kind, default: fallback, range, allows, fromSite }]) => [
    `${kind} ${key} = ${kind === 'string' ? `"${fallback}"` : fallback}${fromSite ? ', from the model' : ''}`,
    ...(kind === 'string' ? range.match(/\b[a-z]\w*/g).filter(allows) : []).map((word) => `${key} may be ${word}`),
  ]);
  return [
    ...inputs.map((input, at) => `input ${at} ${input}`),
    ...(state?.tensors ?? []).map(({ output, type }, at) => `output ${at + 1} ${output}, ${type}`),
    ...settings,
  ].map((fact) => `operator ${name}: ${fact}`);
}

export const presentApi = () => [
  ...typeLines(),
  ...commandLines(),
  ...[...operators, ...kernelOperators].flatMap(operatorLines),
];
