// Prints the table of errors in docs/demo.md.
import { errorsOfInterpolation, errorsWith, errorsWithMeanOfV } from './errors.js';

const exact = await errorsWith('FlashAttn');

function print(label: string, errors: number[]): void {
  const cells = errors.map((error, index) => `${error.toFixed(5)} (${(error / exact[index]).toFixed(3)}×)`);
  console.log(`| ${[label, ...cells].join(' | ')} |`);
}

print('Exact attention', exact);
print('Linear interpolation', errorsOfInterpolation());
print('The mean of V', await errorsWithMeanOfV());
for (const groups of [32, 64, 128, 256]) print(`${groups} groups`, await errorsWith('GroupSoftmax', { groups }));
