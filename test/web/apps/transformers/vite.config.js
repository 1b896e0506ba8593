export default { resolve: { dedupe: ['onnxruntime-web'] } };
