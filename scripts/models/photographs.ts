// The photographs of each part, as DINOv2 takes them.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { createCanvas, loadImage } from '@napi-rs/canvas';
import { Tensor } from 'onnxruntime-node';
import { modelPath, type Part } from './catalog.js';

/** ImageNet's statistics for red, green and blue. */
const MEAN = [0.485, 0.456, 0.406];
const DEVIATION = [0.229, 0.224, 0.225];

/** The photograph's middle square, scaled to `size` pixels a side: [1, 3, size, size]. */
async function pixelValues(path: string, size: number): Promise<Tensor> {
  const image = await loadImage(path);
  const side = Math.min(image.width, image.height);
  const context = createCanvas(size, size).getContext('2d');
  context.imageSmoothingQuality = 'high';
  context.drawImage(image, (image.width - side) / 2, (image.height - side) / 2, side, side, 0, 0, size, size);

  const rgba = context.getImageData(0, 0, size, size).data;
  const pixels = size * size;
  const values = new Float32Array(3 * pixels);
  for (let channel = 0; channel < 3; channel++) {
    for (let pixel = 0; pixel < pixels; pixel++) {
      values[channel * pixels + pixel] = (rgba[4 * pixel + channel] / 255 - MEAN[channel]) / DEVIATION[channel];
    }
  }
  return new Tensor('float32', values, [1, 3, size, size]);
}

export function photographs(part: Part, size: number): Promise<Tensor[]> {
  const folder = modelPath('photographs', part);
  const files = readdirSync(folder).sort();
  return Promise.all(files.map((file) => pixelValues(join(folder, file), size)));
}
