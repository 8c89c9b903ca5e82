// An API server for a fixed set of Pods. Its lists are serialised and compressed beforehand.
import { createServer } from "node:http";
import { gzipSync } from "node:zlib";
import { pod } from "./pods.js";

const PAGE = 500;
const count = Number(process.argv[2]);
const resourceVersion = pod(count).metadata.resourceVersion;
const items = Array.from({ length: count }, (_, n) => {
  const { kind, apiVersion, ...item } = pod(n);
  return JSON.stringify(item);
});

function encoded(text) {
  const plain = Buffer.from(text);
  return { plain, gzip: gzipSync(plain, { level: 1 }) };
}

const lists = new Map();

function list(from, limit) {
  const key = `${from}+${limit}`;
  if (!lists.has(key)) {
    const to = from + limit;
    const metadata = JSON.stringify({
      resourceVersion,
      continue: to < count ? `${to}` : undefined,
    });
    const head = `"kind":"PodList","apiVersion":"v1","metadata":${metadata}`;
    lists.set(key, encoded(`{${head},"items":[${items.slice(from, to).join(",")}]}`));
  }
  return lists.get(key);
}

list(0, count);
for (let from = 0; from < count; from += PAGE) list(from, PAGE);

const discovery = encoded(
  JSON.stringify({
    kind: "APIResourceList",
    groupVersion: "v1",
    resources: [{ name: "pods", kind: "Pod", namespaced: true, verbs: ["list", "watch"] }],
  }),
);

const server = createServer((request, response) => {
  const { pathname, searchParams: query } = new URL(request.url, "http://localhost");
  response.setHeader("content-type", "application/json");
  const send = ({ plain, gzip }) => {
    const compress = /\bgzip\b/.test(request.headers["accept-encoding"] ?? "");
    if (compress) response.setHeader("content-encoding", "gzip");
    response.end(compress ? gzip : plain);
  };
  if (pathname === "/api/v1") send(discovery);
  else if (pathname !== "/api/v1/pods") response.writeHead(404).end();
  // Nothing changes, so a watch is silent, and any version that a client has is the newest.
  else if (query.has("watch")) response.flushHeaders();
  else send(list(Number(query.get("continue")), Number(query.get("limit") ?? count)));
});

server.listen(0, "127.0.0.1", () => process.send(`http://127.0.0.1:${server.address().port}`));
process.on("disconnect", () => process.exit());
