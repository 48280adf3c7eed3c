// What test_javascript.py has the SDK do. Each step takes the client from docs/tools.md.
import { createReadStream, createWriteStream } from "node:fs";
import { mkdir } from "node:fs/promises";
import { dirname, join } from "node:path";
import { pipeline } from "node:stream/promises";
import * as sdk from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const PART = 5 * 1024 * 1024;

async function list(client, Bucket) {
  const sizes = {};
  for await (const page of sdk.paginateListObjectsV2({ client, pageSize: 3 }, { Bucket })) {
    for (const entry of page.Contents ?? []) sizes[entry.Key] = entry.Size;
  }
  return sizes;
}

async function copy(client, Bucket, from, Key, size) {
  const target = { Bucket, Key };
  const CopySource = `${Bucket}/${encodeURIComponent(from)}`;
  if (size <= PART) return client.send(new sdk.CopyObjectCommand({ ...target, CopySource }));
  const { UploadId } = await client.send(new sdk.CreateMultipartUploadCommand(target));
  const Parts = [];
  for (let start = 0; start < size; start += PART) {
    const PartNumber = Parts.length + 1;
    const CopySourceRange = `bytes=${start}-${Math.min(start + PART, size) - 1}`;
    const part = { ...target, UploadId, PartNumber, CopySource, CopySourceRange };
    const { CopyPartResult } = await client.send(new sdk.UploadPartCopyCommand(part));
    Parts.push({ PartNumber, ETag: CopyPartResult.ETag });
  }
  const finished = { ...target, UploadId, MultipartUpload: { Parts } };
  return client.send(new sdk.CompleteMultipartUploadCommand(finished));
}

export async function upload(client, Bucket, folder, names) {
  await client.send(new sdk.CreateBucketCommand({ Bucket }));
  for (const name of names) {
    const read = () => createReadStream(join(folder, name));
    await new Upload({ client, params: { Bucket, Key: `managed/${name}`, Body: read() } }).done();
    await client.send(new sdk.PutObjectCommand({ Bucket, Key: `stream/${name}`, Body: read() }));
  }
  return list(client, Bucket);
}

export async function copyDownloadAndRemove(client, Bucket, folder, sizes) {
  for (const [name, size] of Object.entries(sizes)) {
    const Key = `copy/${name}`;
    await copy(client, Bucket, `managed/${name}`, Key, size);
    const { Body } = await client.send(new sdk.GetObjectCommand({ Bucket, Key }));
    await mkdir(dirname(join(folder, name)), { recursive: true });
    await pipeline(Body, createWriteStream(join(folder, name)));
    await client.send(new sdk.DeleteObjectCommand({ Bucket, Key }));
  }
  const Objects = Object.keys(await list(client, Bucket)).map((Key) => ({ Key }));
  const reply = await client.send(new sdk.DeleteObjectsCommand({ Bucket, Delete: { Objects } }));
  await client.send(new sdk.DeleteBucketCommand({ Bucket }));
  return reply.Deleted.length;
}

export async function presign(client, Bucket, Key) {
  const commands = [sdk.PutObjectCommand, sdk.GetObjectCommand];
  return Promise.all(commands.map((Command) => getSignedUrl(client, new Command({ Bucket, Key }))));
}
