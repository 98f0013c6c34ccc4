"""The pattern language of `docs/patterns.md`. `parsing` makes a pattern of its tree."""

from stwig_spark.language.steps import QUOTED_SQL, SQL_COMMENT

GRAMMAR = r"""
start: part (_SEPARATOR part)* _SEPARATOR?
part: [NOT | SELECTOR] chain
chain: _node (edge? _node)*
_node: vertex | group
group: "(" chain [where] ")" quantifier
vertex: "(" [NAME | QUOTED] [vertex_labels] [properties] [where] ")"
edge: (LEFT | DASH) [detail] (RIGHT | DASH) [quantifier]
detail: "[" [NAME | QUOTED] [labels] [hops] [properties] [where] "]"
!quantifier: BOUNDS | "+" | "*"
where: WHERE _sql+
_sql: SQL | bracketed
!bracketed: "(" _sql* ")" | "[" _sql* "]"
labels: ":" (WORD | QUOTED) ("|" ":"? (WORD | QUOTED))*
vertex_labels: choices+
choices: ":" choice ("|" ":"? choice)*
choice: (WORD | QUOTED) ("&" (WORD | QUOTED))*
hops: "*" [COUNT] [DOTS [COUNT]]
properties: "{" property ("," property)* "}"
property: (WORD | QUOTED) ":" [TYPE] (STRING | NUMBER | CONSTANT)

NOT: "!"
LEFT: "<-"
RIGHT: "->"
DASH: "-"
SELECTOR: /any(\s+shortest)?\b|all\s+shortest\b/i
BOUNDS: /\{\s*(?:[0-9]{1,9}\s*|(?:[0-9]{1,9}\s*)?,\s*(?:[0-9]{1,9}\s*)?)\}/
DOTS: ".."
_SEPARATOR: /[,;]/
NAME: /[^\W\d]\w*/
WORD: /\w+/
QUOTED: /`(?:[^`]|``)+`/
COUNT: /[0-9]{1,9}/
NUMBER: /[+-]?(?:[0-9]{1,38}(?:\.[0-9]{1,38})?|\.[0-9]{1,38})(?:[eE][+-]?[0-9]{1,2})?/
STRING: /'(?:[^'\\]|\\.|'')*'|"(?:[^"\\]|\\.|"")*"/s
CONSTANT: /true|false/i
TYPE: /date|timestamp/i
%ignore /\s+/
%ignore /(?:#|\/\/)[^\n]*/
"""
# A vertex or an edge may still be named `where`, which what follows it shows.
_GAP = r"(?:\s|(?:#|\/\/)[^\n]*(?:\n|$))"
GRAMMAR += rf"""
WHERE.2: /where\b(?!{_GAP}*(?:[)\]:{{*]|where\b{_GAP}*[^\s.]))/i
SQL: /(?:{QUOTED_SQL}|{SQL_COMMENT}|[^()\[\]'"`])+/s
"""
