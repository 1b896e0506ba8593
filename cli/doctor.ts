import { diagnose, type Diagnosis } from '../measure/doctor.js';
import { backendNames, indented, paragraph, type Report, table } from './output.js';

const titles: Record<keyof Diagnosis['backends'], string> = {
  portable: backendNames.portable,
  cpu: 'CPU kernels',
  cuda: 'CUDA kernels',
  webgpu: 'WebGPU kernels, in browsers',
};

export async function doctorCommand(): Promise<Report> {
  const result = await diagnose();
  const { versions, platform, instructionSet, library, cudaLibrary, backends } = result;
  const facts = [
    ...Object.entries(versions).map(([name, version]) => [name, version ?? 'not installed']),
    ['platform', platform],
    ['instruction set', instructionSet ?? 'none in use'],
    ['native library', library ?? 'not built'],
    ['CUDA library', cudaLibrary ?? 'not built'],
  ];
  const states = Object.entries(backends).flatMap(([name, { available, problems }]) => [
    `${titles[name as keyof typeof titles]}: ${available ? 'available' : 'NOT available'}`,
    ...indented(problems),
  ]);
  return { json: result, lines: [...table(facts), ...paragraph(states)] };
}
