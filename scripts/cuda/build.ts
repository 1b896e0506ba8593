import { buildWithNvcc } from './cmake.js';

buildWithNvcc();
