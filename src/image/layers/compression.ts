/** Tells a stream's compression from its first bytes, since media types often lie, and undoes it in bounded memory. */
import { createGunzip } from "node:zlib";
import { errnoOf, ImageCorruptError, messageOf, UnsupportedError } from "../../errors.ts";
import { CHUNK_SIZE } from "../chunks.ts";

export type Compression = "gzip" | "zstd" | "none";

const MAGIC_SIZE = 10;

const UNSUPPORTED = { xz: /^fd377a585a00/, bzip2: /^425a683[1-9]314159265359/, zip: /^504b0304/ };

export function compressionOf(start: Buffer, subject: string): Compression {
  const magic = start.toString("hex", 0, MAGIC_SIZE);
  if (magic.startsWith("1f8b08")) return "gzip";
  // The second is a skippable frame.
  if (/^(?:28b52ffd|5.2a4d18)/.test(magic)) return "zstd";
  const format = Object.entries(UNSUPPORTED).find(([, pattern]) => pattern.test(magic))?.[0];
  if (!format) return "none";
  throw new UnsupportedError(`${subject} is compressed with ${format}. Use a plain tar, gzip or zstd.`);
}

/** Hands `use` the stream decompressed, and closes the source when `use` is done. */
export async function withDecompressed<T>(
  source: AsyncGenerator<Buffer>,
  subject: string,
  use: (plain: AsyncIterable<Buffer>, compression: Compression) => Promise<T>,
): Promise<T> {
  try {
    let start: Buffer = Buffer.alloc(0);
    while (start.length < MAGIC_SIZE) {
      const next = await source.next();
      if (next.done) break;
      start = Buffer.concat([start, next.value]);
    }
    const whole = (async function* () {
      yield start;
      yield* source;
    })();
    const compression = compressionOf(start, subject);
    if (compression === "none") return await use(whole, compression);
    return await use((compression === "gzip" ? gunzip : unzstd)(whole, subject), compression);
  } finally {
    await source.return(undefined);
  }
}

function corrupt(subject: string, format: string, error: unknown): ImageCorruptError {
  const message = `${subject} is corrupt: its ${format} stream is damaged (${messageOf(error)}).`;
  return new ImageCorruptError(message, { cause: error });
}

/** Reads `chunks` to their end even when padding follows the gzip stream, so that their digest is still checked. */
async function* gunzip(chunks: AsyncIterable<Buffer>, subject: string): AsyncGenerator<Buffer> {
  // Queues on both sides keep zlib's thread busy while this one reads, hashes and writes.
  const options = { chunkSize: CHUNK_SIZE, highWaterMark: 4 * CHUNK_SIZE };
  const inflater = createGunzip(options);
  let isAbandoned = false;
  let resumeFeeding = () => {};
  for (const event of ["drain", "close"]) inflater.on(event, () => resumeFeeding());
  const feeding = (async () => {
    for await (const chunk of chunks) {
      if (isAbandoned) return;
      if (inflater.destroyed || inflater.write(chunk)) continue;
      await new Promise<void>((resolve) => {
        resumeFeeding = resolve;
      });
    }
    inflater.end();
  })();
  feeding.catch((error) => inflater.destroy(error));
  try {
    yield* inflater;
    await feeding;
  } catch (error) {
    throw errnoOf(error)?.startsWith("Z_") ? corrupt(subject, "gzip", error) : error;
  } finally {
    isAbandoned = true;
    inflater.destroy();
  }
}

/** The library's stream class inflates each input whole, however large it turns out, so this drives its context. */
async function* unzstd(chunks: AsyncIterable<Buffer>, subject: string): AsyncGenerator<Buffer> {
  const context = new (await import("zstd-napi/binding.js")).default.DCtx();
  let output = Buffer.allocUnsafe(CHUNK_SIZE);
  let filled = 0;
  let isInFrame = false;
  for await (let input of chunks) {
    // A full output may leave more inside the context, even when the input is used up.
    for (let wasFull = false; input.length > 0 || (wasFull && isInFrame); ) {
      try {
        const [wanted, produced, consumed] = context.decompressStream(output.subarray(filled), input);
        isInFrame = wanted !== 0;
        filled += produced;
        input = input.subarray(consumed);
      } catch (error) {
        throw corrupt(subject, "zstd", error);
      }
      wasFull = filled === output.length;
      if (!wasFull) continue;
      yield output;
      await new Promise(setImmediate);
      [output, filled] = [Buffer.allocUnsafe(CHUNK_SIZE), 0];
    }
  }
  if (isInFrame) throw corrupt(subject, "zstd", new Error("it ends in the middle of a frame"));
  if (filled > 0) yield output.subarray(0, filled);
}
