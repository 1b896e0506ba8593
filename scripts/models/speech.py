"""Log-mel features of read speech, and the proof that the exported Whisper transcribes them."""

import difflib
import json
import re
import subprocess
import wave
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tokenizers import Tokenizer
from transformers import WhisperFeatureExtractor

from .exporting import open_session
from .packages import SPEECH, ModelError

MAX_TOKENS = 64


def log_mel(path: Path) -> np.ndarray:
    with wave.open(str(path)) as audio:
        samples = np.frombuffer(audio.readframes(audio.getnframes()), "<i2") / 32768
        return WhisperFeatureExtractor()(
            samples, sampling_rate=audio.getframerate(), return_tensors="np"
        ).input_features


def transcribe(whisper: Path, clips: list[np.ndarray]) -> Iterator[str]:
    encoder, decoder = open_session(whisper / "encoder.onnx"), open_session(whisper / "decoder.onnx")
    tokenizer = Tokenizer.from_file(str(whisper / "tokenizer.json"))
    for features in clips:
        [encoded] = encoder.run(None, {"input_features": features})
        ids = [tokenizer.token_to_id(token) for token in ("<|startoftranscript|>", "<|notimestamps|>")]
        while len(ids) < MAX_TOKENS and ids[-1] != tokenizer.token_to_id("<|endoftext|>"):
            [logits] = decoder.run(None, {"input_ids": np.array([ids], np.int64), "encoder_hidden_states": encoded})
            ids.append(int(logits[0, -1].argmax()))
        yield tokenizer.decode(ids).strip()


def words(texts: list[str]) -> list[str]:
    return re.findall("[a-z]+", " ".join(texts).lower())


def build(folder: Path, scratch: Path) -> None:
    whisper = folder.parent / "whisper"
    if not (whisper / "decoder.onnx").exists():
        raise ModelError("The samples are checked with Whisper: run `npm run models whisper` first.")
    subprocess.run(["dpkg-deb", "--extract", SPEECH.download(), scratch], check=True)
    librivox = scratch / "usr/share/pocketsphinx/test/data/librivox"
    lines = re.findall(r"<s> (.*) </s> \((.*)\)", (librivox / "transcription").read_text())
    transcripts = {name: text for text, name in lines}
    clips = [log_mel(librivox / f"{name}.wav") for name in transcripts]

    heard = list(transcribe(whisper, clips))
    agreement = difflib.SequenceMatcher(None, words(heard), words(list(transcripts.values()))).ratio()
    print(*(f"  hears {text!r}" for text in heard), f"  {agreement:.0%} of the words agree", sep="\n")
    if agreement < 0.8:
        raise ModelError("Whisper does not transcribe the speech: its weights were misread.")

    for name, features in zip(transcripts, clips, strict=True):
        np.savez_compressed(folder / f"{name}.npz", input_features=features)
    (folder / "transcripts.json").write_text(json.dumps(transcripts, indent=2) + "\n")
