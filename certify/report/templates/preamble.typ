// A function for each command of preamble.tex, to the same measurements.
#let tones = (
  good: rgb("1B6E3C"), bad: rgb("B3261E"), doubt: rgb("B25400"),
  quiet: rgb("5C6670"), ink: rgb("1C3550"), line: rgb("D3D8DD"),
)
#let tone(name) = tones.at(name.text)

#set text(font: ("New Computer Modern", "Libertinus Serif"), size: 10pt, hyphenate: false, ligatures: false)
#set text(top-edge: 0.72em, bottom-edge: -0.2em)
#set par(leading: 0.28em, spacing: 7.8pt)
#set math.mat(delim: "[", column-gap: 1em, row-gap: 0.4em)
#show "·": set text(font: "Libertinus Serif")
#show regex("[≤≥≈]"): set text(font: "New Computer Modern Math")
#show heading: set text(fill: tones.ink)
#show heading.where(level: 1): set text(size: 14.4pt)
#show heading.where(level: 1): set block(above: 20pt, below: 9pt)
#show heading.where(level: 2): set text(size: 12pt)
#show heading.where(level: 2): set block(above: 12pt, below: 6pt)

#let section(body) = heading(level: 1, numbering: (n) => [#n#h(0.6em)], body)
#let subsection(body) = heading(level: 2, body)
#let textbf = strong
#let texttt(body) = text(font: "DejaVu Sans Mono", size: 0.85em, body)
#let newpage() = pagebreak(weak: true)
#let newline = linebreak
#let allowbreak() = box()
#let quad() = [#h(1em)#sym.zws]

#let Tone(name, body) = text(fill: tone(name), body)
#let Title(body) = block(text(size: 17.28pt, weight: "bold", fill: tones.ink, body))
#let Note(body) = block(text(size: 9pt, fill: tones.quiet, body))
#let Lead(body) = block(sticky: true, body)
#let Small(body) = block(text(size: 9pt, body))
#let Banner(name, word, body) = block(fill: tone(name), inset: 9pt, width: 100%, {
  set text(fill: white)
  grid(columns: (28%, 1fr), align: horizon, text(size: 17.28pt, weight: "bold", word), body)
})
#let Item(mark, body) = block(above: 5.8pt, below: 5.8pt, grid(columns: (14pt, 1fr), mark, body))
#let Labelled(label, body) = block(above: 5.3pt, below: 7.8pt, text(size: 9pt,
  grid(columns: (28%, 1fr), text(fill: tones.quiet, label), body)))
#let Together(body) = block(breakable: false, above: 20pt, width: 100%, body)
#let Gauge(name, share) = box(width: 100%, height: 5pt, fill: tones.line, align(left,
  rect(width: float(share.text) * 100%, height: 5pt, fill: tone(name))))

#let Fit(share, body) = context {
  let (width, room) = (measure(body).width, share * 170mm)
  if width <= room { box(body) } else {
    box(scale(room / width * 100%, reflow: true, box(width: width + 1pt, body)))
  }
}
#let Display(share, body) = Fit(share, text(top-edge: "bounds", bottom-edge: "bounds", $display(body)$))
#let Equation(body) = block(inset: (left: 14pt, y: 1pt), { set par(leading: 6pt); body })

#let Running(name, stamp, head, foot, body) = {
  set page(
    paper: "a4",
    margin: (x: 20mm, top: 24mm, bottom: 21mm),
    header-ascent: 5mm,
    header: text(size: 9pt, grid(
      columns: (1fr, auto), align: horizon,
      Fit(0.66, text(fill: tones.quiet, head)),
      box(fill: tone(name), inset: (x: 5pt, y: 2.5pt), text(fill: white, weight: "bold", stamp)),
    )),
    footer: context text(size: 8pt, fill: tones.quiet,
      [#foot #h(1fr) Page #counter(page).display() of #counter(page).final().first()]),
  )
  body
}

#let Card(name, first, second, body) = block(
  breakable: false, above: 11pt, width: 100%,
  stroke: (left: 2pt + tone(name)), outset: (left: -1pt), inset: (left: 9pt, y: 1pt),
  { set par(spacing: 5.3pt); grid(columns: (74%, 26%), align: (left, right), first, second); body },
)

#let Table(columns, head, cells) = block(above: 9pt, below: 11pt, text(size: 9pt, table(
  columns: columns.map(column => column.last() * 100%),
  align: columns.map(column => if column.first() == "R" { right } else { left }),
  stroke: none,
  inset: (x, y) => (x: 4pt, top: if y < 2 { 4pt } else { 2.3pt }, bottom: if y == 0 { 4pt } else { 2.3pt }),
  table.header(table.hline(stroke: 0.8pt), ..head, table.hline(stroke: 0.5pt)),
  ..cells.map(cell => table.cell(breakable: false, cell)),
  table.hline(stroke: 0.8pt),
)))

#let plot = counter("plot")
#let Figure(file, caption) = block(breakable: false, above: 12pt, below: 12pt, {
  plot.step()
  let picture = image(file.text, width: 170mm)
  context align(center, if measure(picture).height > 195mm { image(file.text, height: 195mm) } else { picture })
  block(above: 4pt, text(size: 9pt, [*Figure #context plot.display().* #caption]))
})
