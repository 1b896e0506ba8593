import { createRequire } from 'node:module';
import { register } from 'attnpack/node';
import { generate } from './generate.js';

await register(createRequire(import.meta.resolve('@huggingface/transformers'))('onnxruntime-node'));

const ours = await generate('public', { session_options: { executionProviders: ['attnpack'] } });
const original = await generate('public', { model_file_name: 'original' });
console.log(JSON.stringify({ text: ours.text, original: original.text }));
