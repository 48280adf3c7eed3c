// What test_chromium.py has the browser do. `upload` is the function in docs/browsers.md.

// Resolves to the step's result, or to the name of the error with which the browser blocked it.
const attempt = (step) => step().catch((error) => error.name);

async function multipart({ parts, complete, partSize }) {
  let rows = "";
  for (const [index, link] of parts.entries()) {
    const body = new Uint8Array(index ? 3 : partSize).fill(index + 1);
    const etag = (await fetch(link, { method: "PUT", body })).headers.get("ETag");
    rows += `<Part><PartNumber>${index + 1}</PartNumber><ETag>${etag}</ETag></Part>`;
  }
  const body = `<CompleteMultipartUpload>${rows}</CompleteMultipartUpload>`;
  const headers = { "Content-Type": "application/xml" };
  const text = await (await fetch(complete, { method: "POST", body, headers })).text();
  return new DOMParser().parseFromString(text, "text/xml").documentElement.localName;
}

// A plain HTML form, in a frame. Resolves to the query of the page that it is redirected to.
function submit({ url, fields }, file) {
  const add = (parent, tag, values) =>
    parent.appendChild(Object.assign(document.createElement(tag), values));
  const frame = add(document.body, "iframe", { name: "result" });
  const enctype = "multipart/form-data";
  const form = add(document.body, "form", { action: url, method: "post", enctype, target: "result" });
  for (const [name, value] of Object.entries(fields)) add(form, "input", { name, value });
  const chosen = new DataTransfer();
  chosen.items.add(file);
  add(form, "input", { type: "file", name: "file", files: chosen.files });
  const button = add(form, "input", { type: "submit", name: "go", value: "Upload" });
  const loaded = new Promise((resolve) => (frame.onload = resolve));
  button.click();
  return loaded.then(() => new URLSearchParams(frame.contentWindow.location.search).get("key"));
}

async function run(given) {
  const file = new File(["ab".repeat(100_000)], '照片 "1".txt');
  const put = { method: "PUT", body: "by link", headers: { "Content-Type": "text/x-note" } };
  return {
    get: await attempt(async () => (await fetch(given.get)).text()),
    missing: await attempt(async () => (await fetch(given.missing)).status),
    put: await attempt(async () => (await fetch(given.put, put)).headers.get("ETag")),
    multipart: await attempt(() => multipart(given)),
    form: await attempt(() => upload(given.form, file)),
    htmlForm: await attempt(() => submit(given.htmlForm, file)),
  };
}
