// Writes new results over old ones, and stops that halfway.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { loadModel } from '../../runtime/node/model-files.js';
import { writeStack } from './growth.js';
import { weightsFile } from './stack.js';
import { prepareWriting } from './writer.js';

type Files = Map<string, Buffer>;

const filesIn = (folder: string): Files =>
  new Map(fs.readdirSync(folder).map((name) => [name, fs.readFileSync(join(folder, name))]));

function restore(folder: string, files: Files): void {
  fs.rmSync(folder, { recursive: true, force: true });
  fs.mkdirSync(folder);
  for (const [name, content] of files) fs.writeFileSync(join(folder, name), content);
}

interface Stage {
  input: string;
  output: string;
  write(folder: string): Promise<void>;
  /** The output folder after one complete run, and after a second with other content. */
  before: Files;
  after: Files;
}

async function setStage(folder: string): Promise<Stage> {
  const [input, output] = [writeStack(folder, 'unfused', 2, 128), join(folder, 'output')];
  fs.mkdirSync(output);
  await (
    await prepareWriting(input, 1)
  )(output);
  const before = filesIn(output);
  fs.writeFileSync(join(folder, weightsFile), 'other weights', { flag: 'r+' });
  const write = await prepareWriting(input, 2);
  await write(output);
  return { input, output, write, before, after: filesIn(output) };
}

/** Each file must be whole, old or new, and the model must have its weights. Says how far the writing got. */
async function check({ output, before, after }: Stage): Promise<string> {
  const found = filesIn(output);
  for (const name of before.keys()) assert.ok(found.has(name), `${name} is gone`);
  const names = [...found.keys()].filter((name) => !name.endsWith('.tmp'));
  const fresh = names.filter((name) => !before.get(name)?.equals(found.get(name)!));
  for (const name of fresh) assert.ok(after.get(name)?.equals(found.get(name)!), `${name} is damaged`);
  await loadModel(join(output, 'fast.onnx'));
  return `${fresh.length} of 4 files new${names.length < found.size ? ', a temporary file left' : ''}`;
}

function summarise(title: string, outcomes: string[]): void {
  console.log(`${title}, ${outcomes.length} times. No file was damaged.`);
  for (const kind of new Set(outcomes.sort()))
    console.log(`  ${outcomes.filter((other) => other === kind).length}× ${kind}`);
}

export async function killWriters(folder: string): Promise<void> {
  const stage = await setStage(folder);
  const outcomes: string[] = [];
  // The kill follows the first name that comes or goes in the folder, then the second, and so on.
  for (let fatal = 1, finished = false; !finished; fatal++) {
    restore(stage.output, stage.before);
    const child = fork(new URL('writer.ts', import.meta.url), [stage.input, stage.output, '2']);
    let seen = 0;
    const watcher = fs.watch(stage.output, (event) => event === 'rename' && ++seen === fatal && child.kill('SIGKILL'));
    const [code] = await once(child, 'exit');
    watcher.close();
    assert.ok(!code, 'the writer failed');
    outcomes.push(await check(stage));
    finished = outcomes.at(-1)!.startsWith('4');
  }
  summarise('Killed the writer', outcomes);
}

export async function fillDisk(folder: string): Promise<void> {
  const free = (): number => fs.statfsSync(folder).bavail * fs.statfsSync(folder).bsize;
  assert.ok(free() < 2 ** 27, 'this part fills the disk: pass a --folder on one of its own, of 16 to 128 MB');
  const stage = await setStage(folder);
  const outcomes: string[] = [];
  for (let room = 0, finished = false; !finished; room += 2 ** 17) {
    restore(stage.output, stage.before);
    fs.writeFileSync(join(folder, 'filler'), Buffer.alloc(free() - room));
    await stage.write(stage.output).then(
      () => (finished = true),
      (error) => assert.match(error.message, /^cannot write .*: the disk is full$/),
    );
    fs.rmSync(join(folder, 'filler'));
    outcomes.push(await check(stage));
  }
  summarise('Wrote to a nearly full disk', outcomes);
}
