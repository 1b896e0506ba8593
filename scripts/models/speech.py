"""Windows of 30 seconds, filled with whole spoken sentences, in parts that share no sentence.

Each part has a folder of inputs for Whisper, one of inputs for wav2vec2, and the windows' transcripts:

    judging/whisper/0.npz, 1.npz, …    input_features, one window each
    judging/wav2vec2/0.npz, …          input_values, two windows each: 0 and 1, then 2 and 3, …
    judging/transcripts.json           one text a window
"""

import gzip
import hashlib
import json
import re
import subprocess
import wave
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from transformers import Wav2Vec2FeatureExtractor, WhisperFeatureExtractor

from .packages import PROMPT_SOUNDS, PROMPT_TEXTS, READ_SPEECH

RATE = 16000
WINDOW = 30 * RATE
WINDOWS = {"tuning": 4, "development": 4, "judging": 8, "spare": 8}


@dataclass
class Sentence:
    text: str
    samples: np.ndarray


def read_sound(path: Path) -> np.ndarray:
    """Samples at 16 kHz. Padding the spectrum with zeros resamples the prompts, which are at 8 kHz."""
    with wave.open(str(path)) as sound:
        samples = np.frombuffer(sound.readframes(sound.getnframes()), "<i2") / 32768
        factor = RATE // sound.getframerate()
    return factor * np.fft.irfft(np.fft.rfft(samples), factor * len(samples))


def read_book(root: Path) -> Iterator[Sentence]:
    folder = root / "usr/share/pocketsphinx/test/data/librivox"
    for text, name in re.findall(r"<s> (.*) </s> \((.*)\)", (folder / "transcription").read_text()):
        yield Sentence(text, read_sound(folder / f"{name}.wav"))


def read_prompts(root: Path) -> Iterator[Sentence]:
    """Leaves out fragments, spelt names, and texts with remarks, symbols or numbers that can be read in two ways."""
    listing = gzip.decompress((root / "usr/share/doc/asterisk-core-sounds-en/core-sounds-en.txt.gz").read_bytes())
    for name, text in re.findall(r"^([\w-]+): +(.*)$", listing.decode(errors="replace"), re.MULTILINE):
        path = root / f"usr/share/asterisk/sounds/en_US_f_Allison/{name}.wav"
        is_plain = re.fullmatch(r"[\w ,.'!?-]+", text) and not re.search(r"\d\d|[A-Z] ?[A-Z]", text)
        if is_plain and len(text.split()) >= 3 and path.exists():
            yield Sentence(text.strip(), read_sound(path))


def shuffled(sentences: list[Sentence]) -> list[Sentence]:
    """In a fixed order. Of sentences that open with the same eight words, only one stays."""
    by_opening = {" ".join(re.findall(r"\w+", each.text.lower())[:8]): each for each in sentences}
    return [by_opening[key] for key in sorted(by_opening, key=lambda key: hashlib.sha256(key.encode()).digest())]


def take_window(pool: list[Sentence]) -> Sentence:
    """Removes from the pool each sentence that still fits, and spreads the time left over as pauses between them."""
    taken = []
    room = WINDOW
    for at in reversed(range(len(pool))):
        if len(pool[at].samples) <= room:
            room -= len(pool[at].samples)
            taken.append(pool.pop(at))
    if room > 2 * RATE:
        raise ValueError(f"The sentences ran out, and left {room / RATE:.1f} s of a window empty.")
    samples = np.concatenate([np.pad(each.samples, (0, room // len(taken))) for each in taken])
    return Sentence(" ".join(each.text for each in taken), np.pad(samples, (0, WINDOW - len(samples))))


def save_inputs(folder: Path, name: str, extractor: object, sounds: list[np.ndarray]) -> None:
    folder.mkdir(parents=True)
    for at, samples in enumerate(sounds):
        inputs = extractor(samples, sampling_rate=RATE, return_tensors="np")
        np.savez(folder / f"{at}.npz", **{name: inputs[name].astype(np.float32)})


def build(folder: Path, scratch: Path) -> None:
    for package in (READ_SPEECH, PROMPT_SOUNDS, PROMPT_TEXTS):
        subprocess.run(["dpkg-deb", "--extract", package.download(), scratch], check=True)
    pool = shuffled([*read_book(scratch), *read_prompts(scratch)])

    for part, count in WINDOWS.items():
        windows = [take_window(pool) for _ in range(count)]
        sounds = [window.samples for window in windows]
        minutes = [np.concatenate(sounds[at : at + 2]) for at in range(0, count, 2)]
        save_inputs(folder / part / "whisper", "input_features", WhisperFeatureExtractor(), sounds)
        save_inputs(folder / part / "wav2vec2", "input_values", Wav2Vec2FeatureExtractor(), minutes)
        texts = [window.text for window in windows]
        (folder / part / "transcripts.json").write_text(json.dumps(texts, indent=2) + "\n")
        print(f"  {part}: {count} windows, {len(' '.join(texts).split())} words")
