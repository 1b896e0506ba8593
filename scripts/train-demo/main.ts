// `npm run train:demo`: trains the demo model again, and rewrites its files in models/demo.
import { runPython } from '../python.js';

if (!runPython('current', 'scripts.train-demo.train', [])) process.exitCode = 1;
