// The stock client of Hocuspocus, in the form that `check-server --client` takes.
import { createInterface } from "node:readline";
import { HocuspocusProvider } from "@hocuspocus/provider";

const { ADDRESS, SESSION } = process.env;
const provider = new HocuspocusProvider({ url: `ws://${ADDRESS}/rooms/${SESSION}`, name: SESSION });
const lines = provider.document.getArray("lines");
lines.observe(({ delta }) => console.log(JSON.stringify(delta)));
createInterface({ input: process.stdin }).on("line", (line) => lines.push([line]));
